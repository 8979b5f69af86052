"""The driver on the host. It calls a compiled program chunk by chunk, and so can be interrupted."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from tdjax.engine import loop
from tdjax.engine.drivers.plan import Plan
from tdjax.engine.primitive.generated import DirectCall
from tdjax.engine.primitive.mapping import batched
from tdjax.engine.program.batch import all_of, as_call, batch_types
from tdjax.engine.program.run_program import ChunkConstants, Method, Run, RunProgram
from tdjax.engine.program.scoring import Scoring
from tdjax.engine.program.traced_process import RunConstants
from tdjax.numerics.flags import is_debugging
from tdjax.system.memory import bytes_needed
from tdjax.system.pace import Pace
from tdjax.system.workers import in_threads
from tdjax.tracing.cache import cached
from tdjax.tracing.program import Program
from tdjax.tracing.xla import WORTH_OPTIMISING, quick_jit, taking_turns


class Position(NamedTuple):
    """Where a batch stands after `done` steps. The cursors are those that its chunk began with."""

    run: Run
    cursors: PyTree
    done: int


class HostDriver:
    """A program, compiled for batches of the shape in a plan. A single run has the shape ().

    Args:
        blocks: for the method of products, the process's `block_program`.
        stack: the shapes and dtypes of recorded steps that the loop is to read in place.
        runs: how many runs it will make in all.

    Attributes:
        bytes: the most memory that any of its functions needs.
    """

    def __init__(
        self,
        program: RunProgram,
        method: Method,
        plan: Plan,
        blocks: Program | None = None,
        stack: PyTree = None,
        runs: int = 1,
    ) -> None:
        self.program, self.method, self.plan, self.bytes = program, method, plan, 0
        self._in_place, self._runs = stack is not None, runs
        self._generate = method.steps != "plain"
        # Products are rounded block by block, so a cut must not move the blocks.
        self._pace = Pace(plan.chunk if blocks and program.scored else method.block or 1)
        # Giving the runs' memory away lets a large state stay where it is from chunk to chunk. A
        # start that computes nothing hands on the caller's own arrays, which must stay.
        self._donates = bool(plan.shape or program.starting.equations) and not is_debugging()
        axes, shape = program.constant_axes, plan.shape
        constants = batch_types(program.constants, axes, shape)
        run = batch_types(program.run, program.run_axes, shape)
        start = program.starting, (axes,), (program.run_axes, program.cursor_axes), constants
        finish = program.finishing, (axes, program.run_axes.kept), program.finish_axes
        builders: list[Callable[[], PyTree]] = [
            functools.partial(self._compile_sample, constants.instance.stream),
            functools.partial(self._compile_advance, blocks, stack, constants, run),
            functools.partial(self._compile_once, *finish, constants, run.kept),
            functools.partial(self._compile_once, *start),
        ]
        # LLVM and XLA release Python's lock, so one thread can trace while another compiles.
        built = dict(in_threads(lambda build: build(), builders, 2 if shape else 0))
        self._sample, self._advance, self._finish, self._start = (built[x] for x in builders)

    def start(self, constants: RunConstants) -> Position:
        run, cursors = jax.block_until_ready(self._start(constants))
        return Position(run, cursors, 0)

    def advance(
        self,
        constants: RunConstants,
        scoring: Scoring,
        stack: PyTree,
        position: Position,
        until: int | None = None,
    ) -> Iterator[Position]:
        """Each position on the way to the end, or to step `until`. The next one uses it up.

        Args:
            stack: the recorded steps, if there are any. Unless they are read in place, a chunk at
                a time goes to the device.
        """
        (run, cursors, done), chunk = position, self.plan.chunk
        end = math.inf if scoring.by_episodes else scoring.length
        until_step = end if until is None else until
        while done < until_step and self.progress(position, scoring) < scoring.length:
            first, after = done - done % chunk, cursors
            if self._in_place:
                items = stack
            elif self._sample:
                after, items = self._sample(constants.instance.stream, cursors)
            else:
                items = jax.tree.map(functools.partial(_rows, first, chunk), stack)
            total = int(min(first + chunk, until_step) - done)
            for _, count in self._pace.stretches(total):
                given = self.program.chunk_constants(constants, scoring, done)
                bounds = np.int32(done if self._in_place else done - first), np.int32(count)
                before, run, done = run, self._advance(given, run, items, *bounds), done + count
                # While a whole chunk runs the next may be made ready, but no more calls queue up.
                jax.block_until_ready(run if self._donates or count < total else before)
                cursors = after if done in (first + chunk, end) else cursors
                yield (position := Position(run, cursors, done))

    def progress(self, position: Position, scoring: Scoring) -> float:
        """The steps or episodes that the runs have done, on average. One that is stuck is done."""
        if not scoring.by_episodes:
            return position.done
        time, _, steps = self.program.clocks(jax.device_get(position.run.clock), self.plan.shape)
        return np.where(steps < (scoring.episode_limit or 0), time, scoring.length).mean()

    def finish(self, constants: RunConstants, position: Position) -> PyTree:
        """What `RunProgram.results` needs beside the run."""
        return jax.block_until_ready(self._finish(constants, position.run.kept))

    def _ahead(self, jitted: jax.stages.Wrapped, *types: PyTree) -> Callable[..., PyTree]:
        # Otherwise it is compiled at the first call, for the devices that its inputs are on.
        if self.plan.devices > 1 or not self.plan.shape:
            return jitted
        compiled = jitted.lower(*types).compile()
        self.bytes = max(bytes_needed(compiled), self.bytes)
        return compiled

    def _compile_once(
        self, program: Program, axes: PyTree, results: PyTree, *types: PyTree
    ) -> Callable[..., PyTree]:
        """For work that is done once in a run, and so takes longer to compile than to do."""
        if not (program.equations or self.plan.shape):
            return program
        work = min(program.work, 1e12) * self._runs
        is_little = work < WORTH_OPTIMISING
        if self._generate and not is_debugging() and loop.can_call_directly(program.jaxpr):
            given, wanted = jax.tree.leaves(axes), jax.tree.leaves(results)
            direct = DirectCall(program.jaxpr, given, wanted, self.plan.shape, is_little)
            self.bytes = max(direct.bytes, self.bytes)
            return lambda *arguments: program.unflatten(direct(*jax.tree.leaves(arguments)))
        call = as_call(program, self._generate, is_little)
        jitted = quick_jit(batched(call, axes, results, self.plan.shape), work)
        return taking_turns(self._ahead(jitted, *types), program)

    def _compile_sample(self, stream: PyTree) -> Callable[..., PyTree] | None:
        """Learners on the same problem share it."""
        program, plan = self.program, self.plan
        if self._in_place or not program.stream:
            return None
        own = program.constant_axes.instance.stream

        def build() -> Callable[..., PyTree]:
            axes = (own, program.cursor_axes), (program.cursor_axes, program.item_axes)
            sample = batched(
                as_call(program.sampling(plan.chunk), self._generate), *axes, plan.shape
            )
            cursors = batch_types(program.starting.result[1], program.cursor_axes, plan.shape)
            return self._ahead(jax.jit(sample), stream, cursors)

        form = plan[1:], bool(plan.shape), self._generate, jax.tree.structure(stream)
        types = tuple(jax.tree.leaves((own, stream)))
        return cached(("sample", program.stream.sampling.fingerprint, form, types), build)

    def _compile_advance(
        self, blocks: Program | None, stack: PyTree, constants: RunConstants, run: Run
    ) -> Callable[..., PyTree]:
        program, plan = self.program, self.plan

        def advance(
            chunk: ChunkConstants, run: Run, items: PyTree, start: Array, count: Array
        ) -> Run:
            if self._in_place and (stream := chunk.run.instance.stream):
                # The steps of every seed are laid end to end.
                start += jnp.int32(stream.row_in_place) * jax.tree.leaves(items)[0].shape[1]
                items = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), items)
            return program.advance(self.method, blocks, chunk, run, items, start, count)

        rows = jax.tree.map(lambda x: x.update(shape=(plan.chunk, *x.shape)), program.item)
        item_axes = all_of(program.item_axes, 0) if self._in_place else program.item_axes
        items = stack if self._in_place else batch_types(rows, item_axes, plan.shape)
        axes = program.chunk_axes, program.run_axes, item_axes, 0, 0
        function = batched(advance, axes, program.run_axes, plan.shape)
        jitted = jax.jit(function, donate_argnums=(1,) if self._donates else (), keep_unused=True)
        chunk, number = program.chunk._replace(run=constants), jax.ShapeDtypeStruct((), np.int32)
        return taking_turns(
            self._ahead(jitted, chunk, run, items, number, number), program.stepping
        )


def _rows(first: int, count: int, array: np.ndarray) -> np.ndarray:
    """Some rows, padded with zeros. `np.pad` takes longer than a short run does."""
    if len(rows := array[first : first + count]) == count:
        return rows
    padded = np.zeros((count, *array.shape[1:]), array.dtype)
    padded[: len(rows)] = rows
    return padded
