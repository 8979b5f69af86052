"""The program of every run: `start`, then `sample` and `advance` in turn, and then `finish`."""

import functools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from tdjax.core.errors import InputError
from tdjax.engine import loop
from tdjax.engine.program.batch import Shape, all_of, in_full_rank
from tdjax.engine.program.carry import Carry
from tdjax.engine.program.scoring import Scoring, Stops
from tdjax.engine.program.tally import Series, Total
from tdjax.engine.program.traced_process import RunConstants, TracedProcess, TracedStream
from tdjax.numerics.precision import is_float
from tdjax.numerics.varying import varying_alike
from tdjax.tracing.program import Program


class ChunkConstants(NamedTuple):
    """All that stays the same during one call of `advance`."""

    run: RunConstants
    stops: Stops | None


class Readings(NamedTuple):
    """What a caller takes out of a run. It gives one program, which reads all four from a step.

    Attributes:
        window: the scores that are averaged over the window.
        curve: what each of them shows at a point of the curve.
        records: whatever else is kept at those points.
        final: what is read once, after the last step.
    """

    window: list[Float[Array, ""]]
    curve: list[Float[Array, ""]]
    records: PyTree
    final: PyTree


class Run(NamedTuple):
    """All that changes during a run.

    Attributes:
        kept: those leaves of the process's state and of its last `Step` that are ever read.
        clock: the episodes done, or the steps done in this call of `advance`.
        points: the points of the curve that are done.
        episode_steps: the steps in the current episode, if episodes are the unit.
    """

    kept: list[Array]
    window: list[Total]
    curve: list[Series]
    records: list[Series]
    clock: Int[Array, ""] | None
    points: Int[Array, ""] | None
    episode_steps: Int[Array, ""] | None


class Method(NamedTuple):
    """How the steps are taken. `fallback` is a sentence that says why not by generated code.

    The readings are normally part of the step. If they are `scored_apart`, the steps run from one
    scored step to the next, and XLA computes the readings in between.
    """

    steps: Literal["generated", "products", "plain"]
    scored_apart: bool = False
    fallback: str = ""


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
        self.item, self.readings = process.item, reading.result
        self.by_episodes, self._binned, self._slots = scoring.by_episodes, scoring.binned, slots
        self._per_episode = [each and not self.by_episodes for each in per_episode]
        self.counts_episodes = self.by_episodes or any(self._per_episode)
        self._sums = bool(per_episode) and (any(self._per_episode) or not scoring.only_at_end)
        self.scored = self._sums or bool(slots and jax.tree.leaves(self.readings.records))
        # Where episodes end is known only inside the loop.
        self.can_score_apart = self.scored and not self.counts_episodes
        self._scores_start, self._dtype = scoring.scores_start, constants.instance.problem.dtype
        self._reading, self._carry = reading, Carry(process, reading, self.counts_episodes)
        self.reads_last_step = self._carry.holds_more_than_state
        if self.counts_episodes and process.stepping.result[1].ends_episode is None:
            name = type(constants.instance.problem).__name__
            raise InputError(f"{name} does not say where its episodes end. Count steps= instead.")
        at_points = reading.select(lambda each: (each.curve, each.records))
        if self._scores_start and self._carry.needs_a_step(at_points):
            raise InputError(
                "curve asks for step 0, but a metric or record reads the step's transition or the "
                "state before it, and there is none yet. Begin the curve at 1."
            )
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
            blocks: for the method of products, the process's `block_program`.
        """
        body = (self.learning if method.scored_apart else self.stepping).jaxpr

        def steps(run: Run, start: ArrayLike, count: ArrayLike | None) -> Run:
            if blocks:
                return self._by_products(blocks, chunk.run, run, items, start, count)
            options = {"generate": method.steps != "plain", "rematerialise": rematerialise}
            return loop.repeat(body, chunk, run, items, start=start, count=count, **options)[0]

        def to_next_stop(run: Run) -> Run:
            assert chunk.stops and count is not None and run.clock is not None
            stop = jnp.minimum(chunk.stops.next_stop(run.clock, run.points, self._binned), count)
            after = steps(run, start + run.clock, stop - run.clock)
            return self._score(chunk, after._replace(clock=stop))

        if self.scored and not self.by_episodes:
            run = run._replace(clock=varying_alike(jnp.int32(0), run.clock))
        if method.scored_apart and self.scored:
            return lax.while_loop(lambda run: run.clock < count, to_next_stop, run)
        return steps(run, start, count)

    def results(
        self, run: Run, finished: PyTree, scoring: Scoring, shape: Shape, library: ModuleType
    ) -> tuple[Readings, Bool[Array, "*batch"] | None]:
        """The readings of a batch, and which runs are unfinished, made with NumPy or JAX.

        The arrays broadcast to the batch's `shape`. A point that a run did not reach holds NaN.
        """
        (final, window), run = jax.tree.map(
            lambda x, axes: in_full_rank(x, axes, shape),
            (finished, run._replace(kept=[])),
            (self.finish_axes, self.run_axes._replace(kept=[])),
        )
        unfinished = run.clock < scoring.length if self.by_episodes else None
        for total, _, terms in run.window:
            count = float(scoring.last - scoring.first + 1)
            if terms is not None:  # If no episode ends in the window, there is no score.
                unfinished, count = terms == 0, terms.clip(1).astype(total.dtype)
            window = [*window, total / count]

        def at_points(series: Series) -> Array:
            values = series.values[(slice(None),) * len(shape) + (slice(scoring.points),)]
            along = (-1,) + (1,) * (values.ndim - len(shape) - 1)
            if series.since and series.since.terms is None:
                values = values / scoring.bin_sizes.astype(values.dtype).reshape(along)
            if not (self.by_episodes and is_float(values)):
                return values
            reached = np.arange(scoring.points, dtype=np.int32).reshape((1,) * len(shape) + along)
            done = run.points.reshape(run.points.shape + (1,) * len(along))
            return library.where(reached < done, values, np.nan)

        curve, records = ([at_points(x) for x in each] for each in (run.curve, run.records))
        records = jax.tree.structure(self.readings.records).unflatten(records) if records else None
        return Readings(window, curve, records, final), unfinished

    @functools.cached_property
    def learning(self) -> Program[tuple[Run, None]]:
        """Like `stepping`, but it neither scores nor moves the clock."""

        def step(chunk: ChunkConstants, run: Run, item: PyTree) -> tuple[Run, None]:
            return run._replace(kept=self._carry.step(chunk.run, run.kept, item)[0]), None

        return Program(step, self.chunk, self.run, self.item)

    def _start(self, constants: RunConstants) -> tuple[Run, PyTree]:
        """The run before its first step, and its stream's cursor."""

        def series(like: PyTree, per_episode: bool = False) -> Series:
            since = Total.zero(like, per_episode, self._dtype) if self._binned else None
            return Series.empty(like, self._slots, since)

        scores = list(zip(self.readings.window, self._per_episode)) if self._sums else []
        zero, timed = np.int32(0), self.scored or self.by_episodes
        run = Run(
            kept=self._carry.start(constants),
            window=[Total.zero(*each, self._dtype) for each in scores],
            curve=[series(*each) for each in scores if self._slots],
            records=[series(x) for x in jax.tree.leaves(self.readings.records) if self._slots],
            clock=zero if timed else None,  # pyright: ignore[reportArgumentType]
            points=zero if self.scored else None,  # pyright: ignore[reportArgumentType]
            episode_steps=zero if self.by_episodes else None,  # pyright: ignore[reportArgumentType]
        )
        if self._scores_start and self.scored:
            run = self._tally(constants, run, False, True, False, True)
        stream = constants.instance.stream
        return varying_alike(run, constants), stream and stream.start

    def _step(self, chunk: ChunkConstants, run: Run, item: PyTree) -> tuple[Run, None]:
        def one_more(run: Run) -> Run:
            kept, ended = self._carry.step(chunk.run, run.kept, item)
            run = run._replace(kept=kept)
            if run.clock is None:
                return run
            if run.episode_steps is None:
                return self._score(chunk, run._replace(clock=run.clock + 1), True, ended)
            steps = jnp.where(ended, 0, run.episode_steps + 1)
            run = run._replace(clock=run.clock + ended.astype(jnp.int32), episode_steps=steps)
            return self._score(chunk, run, ended, ended)

        if run.episode_steps is None:
            return one_more(run), None
        assert chunk.stops and run.clock is not None
        going = (run.clock < chunk.stops.episodes) & (run.episode_steps < chunk.stops.episode_limit)
        return lax.cond(going, one_more, lambda run: run, run), None

    def _score(
        self, chunk: ChunkConstants, run: Run, ticked: PyTree = True, ended: PyTree = None
    ) -> Run:
        """Tally the readings if the clock has just `ticked` to a time that is scored."""
        if not self.scored:
            return run
        stops = chunk.stops
        assert stops and run.clock is not None and run.points is not None
        in_window = ticked & (stops.first <= run.clock) & (run.clock <= stops.last)
        at_point = ticked & (stops.next_point(run.points) == run.clock) if self._slots else False
        for_points = ticked & (run.points < self._slots) if self._binned else at_point
        return self._tally(chunk.run, run, in_window, at_point, ended, for_points)

    def _tally(
        self,
        constants: RunConstants,
        run: Run,
        in_window: PyTree,
        at_point: PyTree,
        ended: PyTree,
        for_points: PyTree,
    ) -> Run:
        def read(part: Callable[[Readings], PyTree]) -> PyTree:
            return self._reading.select(part)(constants, self._carry.expand(run.kept))

        def add_scores(window: list[Total], curve: list[Series]) -> PyTree:
            scores, shown = read(lambda each: (each.window, each.curve if curve else []))
            counts = [ended if each else True for each in self._per_episode]
            return (
                [x.plus(score, in_window & due) for x, score, due in zip(window, scores, counts)],
                [
                    x.after(value, due, at_point, run.points)
                    for x, value, due in zip(curve, shown, counts)
                ],  # pyright: ignore[reportArgumentType]
            )

        def add_records(records: list[Series]) -> list[Series]:
            values = jax.tree.leaves(read(lambda each: each.records))
            return [x.after(value, True, at_point, run.points) for x, value in zip(records, values)]  # pyright: ignore[reportArgumentType]

        window, curve, records = run.window, run.curve, run.records
        if window:
            window, curve = lax.cond(
                in_window | for_points, add_scores, lambda *x: x, window, curve
            )
        if records:
            records = lax.cond(for_points, add_records, lambda same: same, records)
        points = run.points + jnp.asarray(at_point, jnp.int32)
        return run._replace(window=window, curve=curve, records=records, points=points)

    def _finish(self, constants: RunConstants, kept: list[Array]) -> tuple[PyTree, list[Array]]:
        """The final readings, and the scores too if the window is the last step alone."""
        last = self._reading.select(lambda each: (each.final, [] if self._sums else each.window))
        return last(constants, self._carry.expand(kept))

    def _by_products(
        self,
        blocks: Program,
        constants: RunConstants,
        run: Run,
        items: PyTree,
        start: ArrayLike,
        count: ArrayLike | None,
    ) -> Run:
        size = blocks.jaxpr.in_avals[-2].shape[0]  # pyright: ignore[reportAttributeAccessIssue]
        length = len(jax.tree.leaves(items)[0])
        total = length if count is None else count

        def sliced(first: Array) -> PyTree:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), items)

        def gathered(first: Array) -> PyTree:
            """This is slower, but it can reach past the end."""
            at = first + jnp.arange(size, dtype=jnp.int32)
            return jax.tree.map(lambda x: jnp.take(x, at, 0, mode="clip"), items)

        def block(number: Array, kept: list[Array]) -> list[Array]:
            done = jnp.int32(number) * size
            fits = start + done + size <= length
            rows = lax.cond(fits, sliced if size <= length else gathered, gathered, start + done)
            return self._carry.step_block(
                blocks, constants, kept, rows, jnp.minimum(total - done, size)
            )

        return run._replace(kept=lax.fori_loop(total * 0, -(-total // size), block, run.kept))


def form_of(scoring: Scoring, per_episode: Sequence[bool], slots: int) -> Hashable:
    """All that a `RunProgram` takes from its arguments, beside their programs and axes."""
    flags = scoring.only_at_end, scoring.scores_start, scoring.by_episodes, scoring.binned
    return *flags, bool(scoring.every), tuple(per_episode), slots
