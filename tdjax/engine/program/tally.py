"""What a run keeps of its readings: their means over a window, and their values at some points."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PyTree

from tdjax.engine.program.scoring import Scoring
from tdjax.numerics.precision import is_float, like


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


class Due(NamedTuple):
    """What a step counts for: the window, the next point, which it may reach, and an episode."""

    in_window: Bool[ArrayLike, ""]
    in_bin: Bool[ArrayLike, ""]
    at_point: Bool[ArrayLike, ""]
    ends_episode: Bool[ArrayLike, ""]


class Total(NamedTuple):
    """A running sum.

    Attributes:
        lost: what rounding has kept out of it. Without Kahan's sum, a float32 total stops growing.
        terms: how many were added, if only the steps that end an episode count.
    """

    total: Float[Array, "*shape"]
    lost: Float[Array, "*shape"]
    terms: Int[Array, ""] | None

    @classmethod
    def zero(cls, kind: PyTree, counts_terms: bool, floats: DTypeLike) -> "Total":
        zeros = jnp.zeros(kind.shape, kind.dtype if is_float(kind) else floats)
        return cls(zeros, zeros, jnp.int32(0) if counts_terms else None)

    def plus(self, value: Array, counts: Bool[ArrayLike, ""], due: Due) -> "Total":
        counts = counts if self.terms is None else jnp.logical_and(counts, due.ends_episode)
        change = jnp.where(counts, value.astype(self.total.dtype) - self.lost, 0)
        total = self.total + change
        lost = jnp.where(counts, (total - self.total) - change, self.lost)
        terms = None if self.terms is None else self.terms + jnp.asarray(counts, jnp.int32)
        return Total(total, lost, terms)


class Series(NamedTuple):
    """One reading at each point. One more slot takes the readings that no point wants.

    If the points are binned, each holds the sum `since` the point before. It holds their mean
    instead if the sum counts its terms, and NaN if there were none.
    """

    values: Array
    since: Total | None

    def after(self, value: Array, due: Due, point: Int[Array, ""]) -> "Series":
        since = self.since and self.since.plus(value, due.in_bin, due)
        if since:
            value = since.total / (1 if since.terms is None else like(since.terms, since.total))
            since = jax.tree.map(lambda each: jnp.where(due.at_point, 0, each), since)
        slot = jnp.where(due.at_point, point, np.int32(len(self.values) - 1))
        write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return Series(write(self.values, value, slot, 0), since)


class Tally(NamedTuple):
    """The scores' sums over the window, and the scores and the records' leaves at the points."""

    window: list[Total]
    curve: list[Series]
    records: list[Series]

    @classmethod
    def empty(
        cls,
        types: Readings,
        per_episode: Sequence[bool],
        slots: int,
        binned: bool,
        floats: DTypeLike,
    ) -> "Tally":
        """Scores are tallied only if `per_episode` has an entry for each."""

        def series(kind: PyTree, per_episode: bool = False) -> Series:
            since = Total.zero(kind, per_episode, floats) if binned else None
            dtype = since.total.dtype if since else kind.dtype
            return Series(jnp.zeros((slots + 1, *kind.shape), dtype), since)

        scores = list(zip(types.window, per_episode))
        return cls(
            window=[Total.zero(*each, floats) for each in scores],
            curve=[series(*each) for each in scores if slots],
            records=[series(each) for each in jax.tree.leaves(types.records) if slots],
        )

    def after(self, read: Callable[..., PyTree], due: Due, point: Int[Array, ""]) -> "Tally":
        """`read` computes a part of the `Readings`, and is called only for a step that needs it."""

        def add_scores(window: list[Total], curve: list[Series]) -> PyTree:
            scores, shown = read(lambda each: (each.window, each.curve if curve else []))
            window = [total.plus(x, due.in_window, due) for total, x in zip(window, scores)]
            return window, [series.after(x, due, point) for series, x in zip(curve, shown)]

        def add_records(records: list[Series]) -> list[Series]:
            values = jax.tree.leaves(read(lambda each: each.records))
            return [series.after(x, due, point) for series, x in zip(records, values)]

        window, curve, records = self
        if window:
            is_read = jnp.logical_or(due.in_window, due.in_bin)
            window, curve = lax.cond(is_read, add_scores, lambda *same: same, window, curve)
        if records:
            records = lax.cond(due.in_bin, add_records, lambda same: same, records)
        return Tally(window, curve, records)

    def means(self, scoring: Scoring) -> list[Array]:
        steps = float(scoring.last - scoring.first + 1)
        return [
            total / (steps if terms is None else terms.clip(1).astype(total.dtype))
            for total, _, terms in self.window
        ]

    def lacks_episodes(self) -> Bool[Array, "*batch"] | None:
        """Whether no episode has ended in the window, if any score needs one."""
        return next((each.terms == 0 for each in self.window if each.terms is not None), None)

    def at_points(
        self, scoring: Scoring, reached: Array | None, rank: int, library: ModuleType
    ) -> tuple[list[Array], list[Array]]:
        """The curves and records of a batch with `rank` axes. After the points `reached`, NaN."""

        def finished(series: Series) -> Array:
            values = series.values[(slice(None),) * rank + (slice(scoring.points),)]
            along = (1,) * rank + (-1,) + (1,) * (values.ndim - rank - 1)
            if series.since and series.since.terms is None:
                values = values / scoring.bin_sizes.astype(values.dtype).reshape(along)
            if reached is None or not is_float(values):
                return values
            points = np.arange(scoring.points, dtype=np.int32).reshape(along)
            return library.where(
                points < reached.reshape(reached.shape + (1,) * (values.ndim - rank)),
                values,
                np.nan,
            )

        return list(map(finished, self.curve)), list(map(finished, self.records))
