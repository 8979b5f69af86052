"""The pure driver. The whole run is one JAX function, for use under `jit`, `vmap` and `grad`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from tdjax.engine.primitive.mapping import batched
from tdjax.engine.program.batch import Shape, as_call, only, union
from tdjax.engine.program.run_program import Method, Run, RunProgram
from tdjax.engine.program.scoring import Scoring
from tdjax.engine.program.tally import Readings
from tdjax.engine.program.traced_process import RunConstants
from tdjax.tracing.program import Program

_CHUNK_BYTES = 4 * 2**20
# With episodes, the runs end at some unknown step.
_CHUNK_OF_EPISODES = 250


def run_pure(
    program: RunProgram,
    method: Method,
    blocks: Program | None,
    scoring: Scoring,
    shape: Shape,
    constants: RunConstants,
    stack: PyTree = None,
    room: int = 0,
) -> tuple[Readings, Array | None]:
    """The `RunProgram.results` of a batch.

    Args:
        stack: all the items, with their batch axes, if they need not be sampled.
        room: if all the items fit in this many bytes, they are sampled at once.
    """
    axes = program.constant_axes

    def once(part: Program, given: PyTree, results: PyTree) -> Callable[..., PyTree]:
        return (
            batched(as_call(part, method.steps != "plain"), given, results, shape)
            if shape
            else part
        )

    def advance(run: Run, items: PyTree, done: PyTree) -> Run:
        # A batch keeps about √steps states for reverse mode, and a single run keeps them all.
        steps = functools.partial(program.advance, method, blocks, rematerialise=bool(shape))
        given = program.chunk_axes, program.run_axes, program.item_axes
        chunk = program.chunk_constants(constants, scoring, done)
        return batched(steps, given, program.run_axes, shape)(chunk, run, items)

    def sample_and_advance(
        carry: tuple[Run, PyTree], done: PyTree, steps: int
    ) -> tuple[Run, PyTree]:
        given = axes.instance.stream, program.cursor_axes
        sample = once(program.sampling(steps), given, (program.cursor_axes, program.item_axes))
        cursors, items = sample(constants.instance.stream, carry[1])
        return advance(carry[0], items, done), cursors

    def is_going(carry: tuple[Run, PyTree]) -> Array:
        time, _, steps = program.clocks(carry[0].clock, shape)
        return jnp.any((time < scoring.length) & (steps < (scoring.episode_limit or 0)))

    carry = once(program.starting, (axes,), (program.run_axes, program.cursor_axes))(constants)
    is_counted = stack is None and not scoring.by_episodes
    if is_counted and scoring.length * _row_bytes(program, shape) < room:
        own, stream = axes.instance.stream, constants.instance.stream
        assert own and stream
        results = program.cursor_axes, program.item_axes
        sample = once(program.sampling(scoring.length), (own, own.start), results)
        stack = sample(stream, stream.start)[1]
    if stack is not None:
        run = advance(carry[0], stack, 0)
    elif scoring.by_episodes:
        more = functools.partial(sample_and_advance, done=0, steps=_CHUNK_OF_EPISODES)
        run = lax.while_loop(is_going, more, carry)[0]
    else:
        chunk = _chunk(program, scoring.length, shape)
        whole, rest = divmod(scoring.length, chunk)
        # Reverse mode then keeps a state for each chunk, and not the inputs of every step.
        body = jax.checkpoint(  # pyright: ignore[reportPrivateImportUsage]
            lambda carry, done: (sample_and_advance(carry, done, chunk), None), prevent_cse=False
        )
        carry = lax.scan(body, carry, chunk * jnp.arange(whole))[0]
        run = (sample_and_advance(carry, whole * chunk, rest) if rest else carry)[0]
    finish = once(program.finishing, (axes, program.run_axes.kept), program.finish_axes)
    return program.results(run, finish(constants, run.kept), scoring, shape, jnp)


def _row_bytes(program: RunProgram, shape: Shape) -> int:
    streams = math.prod(only(shape, union(program.item_axes)))
    return streams * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(program.item))


def _chunk(program: RunProgram, length: int, shape: Shape) -> int:
    """A divisor of the run's length is preferred, as a shorter last chunk is compiled apart."""
    most = min(length, 4096, max(512, _CHUNK_BYTES // max(_row_bytes(program, shape), 1)))
    return next((size for size in range(most, most // 2, -1) if length % size == 0), most)
