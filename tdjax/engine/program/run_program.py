"""The program of every run: `start`, then `sample` and `advance` in turn, and then `finish`."""

import functools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from tdjax.core.errors import InputError
from tdjax.engine import loop
from tdjax.engine.program.batch import Shape, all_of, in_full_rank
from tdjax.engine.program.carry import Carry
from tdjax.engine.program.scoring import Scoring, Stops
from tdjax.engine.program.tally import Due, Readings, Tally
from tdjax.engine.program.traced_process import RunConstants, TracedProcess, TracedStream
from tdjax.numerics.varying import varying_alike
from tdjax.tracing.program import Program


class ChunkConstants(NamedTuple):
    """All that stays the same during one call of `advance`."""

    run: RunConstants
    stops: Stops | None


class Clock(NamedTuple):
    """The time in a run that is scored along the way, or is counted in episodes.

    Attributes:
        time: the episodes done, or the steps done in this call of `advance`.
        points: the points of the curve that are done.
        episode_steps: the steps in the current episode, if episodes are the unit.
    """

    time: Int[Array, ""]
    points: Int[Array, ""]
    episode_steps: Int[Array, ""]


class Run(NamedTuple):
    """All that changes during a run. `kept` holds what `Carry` keeps of the process."""

    kept: list[Array]
    tally: Tally
    clock: Clock | None


class Method(NamedTuple):
    """How the steps are taken. `fallback` is a sentence that says why not by generated code.

    The readings are normally part of the step. If they are `scored_apart`, the steps run from one
    scored step to the next, and XLA computes the readings in between. Products of matrices take a
    `block` of steps at once.
    """

    steps: Literal["generated", "products", "plain"]
    scored_apart: bool = False
    fallback: str = ""
    block: int = 0


class RunProgram:
    """The programs of one run, and the batch axes that each of their values varies over.

    It holds traced programs and shapes alone, so it can serve any run that traces alike.

    Args:
        reading: from (constants, the process's state, the last `Step`) to `Readings`.
        per_episode: for each score, whether only the steps that end an episode count for it.
        slots: how many points there is room for.
    """

    def __init__(
        self,
        process: TracedProcess,
        stream: TracedStream | None,
        reading: Program[Readings],
        constants: RunConstants,
        axes: RunConstants,
        scoring: Scoring,
        per_episode: Sequence[bool],
        slots: int,
    ) -> None:
        self.constants, self.constant_axes, self.stream = constants, axes, stream
        self.item, self.by_episodes = process.item, scoring.by_episodes
        self._reading, self._slots = reading, slots
        self._scores_start, self._binned = scoring.scores_start, scoring.binned
        self._per_episode = [each and not self.by_episodes for each in per_episode]
        self.counts_episodes = self.by_episodes or any(self._per_episode)
        # A score of the last step alone is read at the finish, and needs no sum.
        self._sums = bool(per_episode) and (any(self._per_episode) or not scoring.only_at_end)
        self.scored = self._sums or bool(slots and jax.tree.leaves(reading.result.records))
        # Where episodes end is known only inside the loop.
        self.can_score_apart = self.scored and not self.counts_episodes
        self._carry = Carry(process, reading, self.counts_episodes)
        self.reads_last_step = self._carry.needs_a_step(reading)
        self._check_readable(process)
        self.cursor_axes, self.item_axes = None, all_of(self.item, 0)
        if stream and (own := axes.instance.stream):
            self.cursor_axes = stream.sampling.carry_axes(own, own.start)
            self.item_axes = stream.sampling.result_axes((own, self.cursor_axes))[1]
        self.chunk = self.chunk_constants(constants, scoring, 0)
        self.chunk_axes = ChunkConstants(axes, all_of(self.chunk.stops, 0))
        self.starting = Program(self._start, constants)
        self.run = self.starting.result[0]
        self.stepping = Program(self._step, self.chunk, self.run, self.item)
        first = self.starting.result_axes(axes)[0]
        self.run_axes = self.stepping.carry_axes(self.chunk_axes, first, self.item_axes)
        self.finishing = Program(self._finish, constants, self.run.kept)
        self.finish_axes = self.finishing.result_axes((axes, self.run_axes.kept))

    def chunk_constants(
        self, run: RunConstants, scoring: Scoring, done: ArrayLike
    ) -> ChunkConstants:
        """For a call of `advance` that follows step `done`."""
        return ChunkConstants(run, scoring.stops(done) if self.scored or self.by_episodes else None)

    def sampling(self, steps: int) -> Program[tuple[PyTree, PyTree]]:
        """From the constants' stream and a cursor to the next cursor and `steps` items."""
        stream = self.constants.instance.stream
        assert stream and self.stream
        return Program(self.stream.sampling_of(steps), stream, stream.start)

    def advance(
        self,
        method: Method,
        blocks: Program | None,
        chunk: ChunkConstants,
        run: Run,
        items: PyTree,
        start: Int[ArrayLike, ""] = 0,
        count: Int[ArrayLike, ""] | None = None,
        rematerialise: bool = False,
    ) -> Run:
        """Take `count` steps from the row `start`, or else one for every row of the items.

        Args:
            blocks: for the method of products, the process's `block_program`. Unless it is scored
                apart, `start` must then be a multiple of the block's size.
        """
        body = (self.learning if method.scored_apart else self.stepping).jaxpr
        length = jax.tree.leaves(items)[0].shape[0]
        if blocks and (method.scored_apart or length % method.block):
            items = jax.tree.map(functools.partial(_padded, method.block), items)

        def steps(run: Run, start: ArrayLike, count: ArrayLike | None) -> Run:
            if blocks:
                count = length if count is None else count
                kept = self._carry.by_blocks(
                    blocks, method.block, chunk.run, run.kept, items, start, count
                )
                return run._replace(kept=kept)
            options = {"generate": method.steps != "plain", "rematerialise": rematerialise}
            return loop.repeat(body, chunk, run, items, start=start, count=count, **options)[0]

        def to_next_stop(run: Run) -> Run:
            assert chunk.stops and run.clock and count is not None
            time, points, _ = run.clock
            stop = jnp.minimum(chunk.stops.next_stop(time, points, self._binned), count)
            after = steps(run, start + time, stop - time)
            return self._score(chunk, after._replace(clock=run.clock._replace(time=stop)))

        if run.clock and not self.by_episodes:
            run = run._replace(clock=run.clock._replace(time=0 * run.clock.time))
        if method.scored_apart:
            return lax.while_loop(lambda run: run.clock.time < count, to_next_stop, run)  # pyright: ignore
        return steps(run, start, count)

    def clocks(self, clock: Clock | None, shape: Shape) -> Clock:
        """The clocks of a batch, in arrays that broadcast to its `shape`."""
        assert clock
        return in_full_rank(clock, self.run_axes.clock, shape)

    def results(
        self, run: Run, finished: PyTree, scoring: Scoring, shape: Shape, library: ModuleType
    ) -> tuple[Readings, Bool[Array, "*batch"] | None]:
        """The readings of a batch, and which runs are unfinished, made with NumPy or JAX.

        The arrays broadcast to the batch's `shape`.
        """
        final, last_scores = in_full_rank(finished, self.finish_axes, shape)
        tally = in_full_rank(run.tally, self.run_axes.tally, shape)
        clock = self.clocks(run.clock, shape) if self.by_episodes else None
        curve, records = tally.at_points(scoring, clock and clock.points, len(shape), library)
        records = jax.tree.structure(self._reading.result.records).unflatten(records)
        unfinished = clock.time < scoring.length if clock else tally.lacks_episodes()
        return Readings(last_scores or tally.means(scoring), curve, records, final), unfinished

    @functools.cached_property
    def learning(self) -> Program[tuple[Run, None]]:
        """Like `stepping`, but it neither scores nor moves the clock."""

        def step(chunk: ChunkConstants, run: Run, item: PyTree) -> tuple[Run, None]:
            return run._replace(kept=self._carry.step(chunk.run, run.kept, item)[0]), None

        return Program(step, self.chunk, self.run, self.item)

    def _check_readable(self, process: TracedProcess) -> None:
        if self.counts_episodes and process.stepping.result[1].ends_episode is None:
            name = self.constants.instance.problem._name
            raise InputError(f"{name} does not say where its episodes end. Count steps= instead.")
        at_points = self._reading.select(lambda each: (each.curve, each.records))
        if self._scores_start and self._carry.needs_a_step(at_points):
            raise InputError(
                "curve asks for step 0, but a metric or record reads the step's transition or the "
                "state before it, and there is none yet. Begin the curve at 1."
            )

    def _start(self, constants: RunConstants) -> tuple[Run, PyTree]:
        """The run before its first step, and its stream's cursor."""
        problem, stream = constants.instance.problem, constants.instance.stream
        summed = self._per_episode if self._sums else []
        tally = Tally.empty(self._reading.result, summed, self._slots, self._binned, problem.dtype)
        clock = Clock(*[jnp.int32(0)] * 3) if self.scored or self.by_episodes else None
        run = Run(self._carry.start(constants), tally, clock)
        if self._scores_start and self.scored:
            run = self._tallied(constants, run, Due(False, True, True, False))
        return varying_alike(run, constants), stream and stream.start

    def _step(self, chunk: ChunkConstants, run: Run, item: PyTree) -> tuple[Run, None]:
        def one_more(run: Run) -> Run:
            (kept, ended), clock = self._carry.step(chunk.run, run.kept, item), run.clock
            if clock is None:
                return run._replace(kept=kept)
            if self.by_episodes:
                steps = jnp.where(ended, 0, clock.episode_steps + 1)
                clock = Clock(clock.time + ended.astype(jnp.int32), clock.points, steps)
                return self._score(chunk, Run(kept, run.tally, clock), ended, ended)
            return self._score(
                chunk, Run(kept, run.tally, clock._replace(time=clock.time + 1)), True, ended
            )

        if not self.by_episodes:
            return one_more(run), None
        assert chunk.stops and run.clock
        time, _, steps = run.clock
        is_going = (time < chunk.stops.episodes) & (steps < chunk.stops.episode_limit)
        return lax.cond(is_going, one_more, lambda run: run, run), None

    def _score(
        self, chunk: ChunkConstants, run: Run, ticked: PyTree = True, ended: PyTree = None
    ) -> Run:
        """Tally the readings if the clock has just `ticked` to a time that is scored."""
        if not self.scored:
            return run
        assert chunk.stops and run.clock
        stops, (time, points, _) = chunk.stops, run.clock
        in_window = ticked & (stops.first <= time) & (time <= stops.last)
        at_point = ticked & (stops.next_point(points) == time) if self._slots else False
        in_bin = ticked & (points < self._slots) if self._binned else at_point
        return self._tallied(chunk.run, run, Due(in_window, in_bin, at_point, ended))

    def _tallied(self, constants: RunConstants, run: Run, due: Due) -> Run:
        def read(part: Callable[[Readings], PyTree]) -> PyTree:
            return self._reading.select(part)(constants, self._carry.expand(run.kept))

        assert run.clock
        tally = run.tally.after(read, due, run.clock.points)
        points = run.clock.points + jnp.asarray(due.at_point, jnp.int32)
        return Run(run.kept, tally, run.clock._replace(points=points))

    def _finish(self, constants: RunConstants, kept: list[Array]) -> tuple[PyTree, list[Array]]:
        """The final readings, and the scores too if the window is the last step alone."""
        last = self._reading.select(lambda each: (each.final, [] if self._sums else each.window))
        return last(constants, self._carry.expand(kept))


def _padded(rows: int, array: Array) -> Array:
    return jnp.pad(array, [(0, rows)] + [(0, 0)] * (array.ndim - 1))


def form_of(scoring: Scoring, per_episode: Sequence[bool], slots: int) -> Hashable:
    """All that a `RunProgram` takes from its arguments, beside their programs and axes."""
    flags = scoring.only_at_end, scoring.scores_start, scoring.by_episodes, scoring.binned
    return *flags, bool(scoring.every), tuple(per_episode), slots
