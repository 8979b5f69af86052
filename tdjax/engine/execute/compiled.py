"""The compiled functions that take one task from its start, chunk by chunk, to its finish."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from tdjax.engine import loop
from tdjax.engine.execute.method import STRIDE, Method
from tdjax.engine.execute.plan import Plan
from tdjax.engine.execute.threads import in_threads
from tdjax.engine.execute.xla import WORTH_OPTIMISING, quick_jit, taking_turns
from tdjax.engine.primitive.plain import row
from tdjax.engine.specify.recorded import Recorded
from tdjax.engine.specify.scoring import Stops
from tdjax.engine.trace.batch import all_of, as_call, batch_types, batched
from tdjax.engine.trace.one_run import Fixed, Given, OneRun, Run
from tdjax.engine.trace.traced_sweep import TracedSweep
from tdjax.system.memory import bytes_needed
from tdjax.system.pace import Pace
from tdjax.tracing.cache import cached
from tdjax.tracing.program import Program


class Compiled(NamedTuple):
    """The functions of a task.

    Attributes:
        start: from what is given to the runs and their streams' cursors.
        take: from the streams and cursors to the next cursors and a chunk of inputs. It is None
            if `advance` reads recorded data in place.
        advance: from (what is fixed, runs, inputs, the first row, the number of steps) to the runs.
        finish: from what is given and the runs' states to the estimates and their scores.
        pace: how many of a chunk's steps one call of `advance` may take.
        bytes: the most memory that any of the functions needs.
    """

    method: Method
    plan: Plan
    start: Callable[[Given], tuple[Run, PyTree]]
    take: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]] | None
    advance: Callable[[Fixed, Run, PyTree, PyTree, PyTree], Run]
    finish: Callable[[Given, PyTree], PyTree]
    pace: Pace
    bytes: int


def compile_task(
    traced: TracedSweep, one: OneRun, method: Method, plan: Plan, in_place: bool
) -> Compiled:
    shape, generate = plan.shape, method.steps != "plain"
    given = batch_types(one.given, one.given_axes, shape)
    run = batch_types(one.run, one.run_axes, shape)
    stream, stream_axes = given.inputs.instance.stream, one.given_axes.inputs.instance.stream
    cursor = batch_types(one.given.inputs.instance.stream.start, one.cursor_axes, shape)

    sizes = [0]

    def ahead(jitted: jax.stages.Wrapped, *types: PyTree) -> Callable[..., PyTree]:
        # On several devices it is compiled at the first call, for how its inputs are sharded.
        if plan.devices > 1:
            return jitted
        sizes.append(bytes_needed(compiled := jitted.lower(*types).compile()))
        return compiled

    def once(
        program: Program, axes: PyTree, results: PyTree, *types: PyTree
    ) -> Callable[..., PyTree]:
        """For work that is done once in a run, and so takes longer to compile than to do."""
        work = min(program.work, 1e12) * math.prod(traced.shape)
        quick = work < WORTH_OPTIMISING
        function = batched(as_call(program, generate, quick), axes, results, shape)
        return taking_turns(ahead(quick_jit(function, work), *types), program)

    def compile_take() -> Callable[..., PyTree]:
        sampling = one.sampling(traced.source, plan.chunk)
        axes = (stream_axes, one.cursor_axes), (one.cursor_axes, one.item_axes)
        return ahead(jax.jit(batched(as_call(sampling, generate), *axes, shape)), stream, cursor)

    def take() -> Callable[..., PyTree]:
        """Learners on the same problem share it."""
        form = (
            plan[1:],
            generate,
            jax.tree.structure(stream),
            *jax.tree.leaves((stream_axes, stream)),
        )
        key = ("take", traced.source.sampling.fingerprint, form)
        return cached(key, compile_take)

    def advance() -> Callable[..., PyTree]:
        rows = jax.tree.map(lambda x: x.update(shape=(plan.chunk, *x.shape)), one.item)
        items = batch_types(rows, one.item_axes, shape)
        if in_place and isinstance(traced.problem, Recorded):
            items = jax.tree.map(jax.typeof, traced.problem.data)
        # Giving the runs' memory away lets a large state stay where it is from chunk to chunk.
        advancing = _advancing(traced, one, method, plan, in_place)
        jitted = jax.jit(advancing, donate_argnums=1, keep_unused=True)
        fixed, number = Fixed(given, *one.fixed[1:]), jax.ShapeDtypeStruct((), np.int32)
        return taking_turns(ahead(jitted, fixed, run, items, number, number), one.stepping)

    def start() -> Callable[..., PyTree]:
        return once(one.starting, (one.given_axes,), (one.run_axes, one.cursor_axes), given)

    def finish() -> Callable[..., PyTree]:
        axes = (one.given_axes, one.run_axes.state)
        return once(one.finishing, axes, one.finish_axes, given, run.state)

    # LLVM and XLA release Python's lock, so one thread can trace while another compiles.
    builders = [advance, finish, start] + [take] * (not in_place)
    built = dict(in_threads(lambda build: build(), builders, 2))
    # Products are rounded block by block, so their chunks are never cut.
    pace = Pace(plan.chunk if method.steps == "products" else 1)
    functions = built[start], built.get(take), built[advance], built[finish]
    return Compiled(method, plan, *functions, pace, max(sizes))


def _advancing(
    traced: TracedSweep, one: OneRun, method: Method, plan: Plan, in_place: bool
) -> Callable[..., Run]:
    generate, stride = method.steps == "generated", min(plan.chunk, STRIDE)
    blocks = traced.block_program(stride) if method.steps == "products" else None

    def steps(fixed: Fixed, run: Run, items: PyTree, start: Array, count: Array) -> Run:
        if blocks:
            return _by_products(blocks, stride, fixed.given, run, items, start, count)
        body = (one.learning if method.scored_apart else one.stepping).jaxpr
        return loop.repeat(body, fixed, run, items, start=start, count=count, generate=generate)[0]

    def advance(fixed: Fixed, run: Run, items: PyTree, start: Array, count: Array) -> Run:
        if in_place:  # Every seed's steps, end to end.
            start += fixed.given.inputs.instance.seed.astype(jnp.int32) * items.reward.shape[1]
            items = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), items)
        if not one.by_episodes:
            run = run._replace(clock=jnp.int32(0))
        if not (method.scored_apart and one.scored):
            return steps(fixed, run, items, start, count)

        def to_next_stop(run: Run) -> Run:
            stop = jnp.minimum(_next_stop(fixed.stops, run), count)
            after = steps(fixed, run, items, start + run.clock, stop - run.clock)
            return one.score(fixed.given, fixed.stops, after._replace(clock=stop))

        return lax.while_loop(lambda run: run.clock < count, to_next_stop, run)

    item_axes = all_of(one.item_axes, 0) if in_place else one.item_axes
    return batched(
        advance, (one.fixed_axes, one.run_axes, item_axes, 0, 0), one.run_axes, plan.shape
    )


def _next_stop(stops: Stops, run: Run) -> Array:
    on_curve = row(stops.curve, run.points)
    in_window = jnp.minimum(jnp.maximum(stops.first, run.clock + 1), on_curve)
    return jnp.where(run.clock < stops.last, in_window, on_curve)


def _by_products(
    blocks: Program, stride: int, given: Given, run: Run, items: PyTree, start: Array, count: Array
) -> Run:
    def block(number: Array, state: PyTree) -> PyTree:
        at = start + number * stride + jnp.arange(stride, dtype=jnp.int32)
        rows = jax.tree.map(lambda x: x.at[at].get(mode="clip"), items)
        return blocks(given.setting, state, rows, jnp.minimum(count - number * stride, stride))

    return run._replace(state=lax.fori_loop(jnp.int32(0), -(-count // stride), block, run.state))
