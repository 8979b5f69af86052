"""The lines of a plot over time: one for each learner, value of a key, or entry of a record."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tdjax.core.errors import InputError
from tdjax.results.comparisons import Comparison
from tdjax.results.dataset import Measure, measures_of
from tdjax.results.plot.labels import Labels
from tdjax.results.plot.style import COLOURS
from tdjax.results.records import can_choose
from tdjax.results.runs import Label, Runs, in_order
from tdjax.results.statistics import Average

MOST_ENTRIES = len(COLOURS)


class Line(NamedTuple):
    """One quantity over time, in the reported runs of one setting.

    Attributes:
        where: the value of the key and the place of the entry. A learner's one line has none.
        values: a run that failed has ∞ wherever it has no value, so that no average skips it.
        failed: whether each run diverged or did not finish.
    """

    where: tuple[tuple[str, Label], ...]
    values: Float[np.ndarray, "point seed"]
    failed: Bool[np.ndarray, " seed"]

    def label(self, labels: Labels) -> str:
        return ", ".join(f"{labels.key(name)} = {labels.name(x)}" for name, x in self.where)


def lines_of(runs: Runs, measure: Measure, by: Average, key: str | None) -> Iterator[Line]:
    axes = _entry_axes(runs, measure)
    entries = list(itertools.product(*(runs.sweep[x].values.tolist() for x in axes)))
    for setting, row in _rows(runs, by, key).items():
        failed = np.isinf(runs.scores[row, runs.reported])
        values = runs.read(variable_of(runs, measure), row, axes)
        for entry, own in zip(entries, values.reshape(len(entries), -1, values.shape[-1])):
            if entry and np.isnan(own).all() and not failed.any():
                continue  # This entry pads a smaller problem's record.
            if measure.goal is None:
                own = np.where(failed & (~np.isfinite(own) | _unscored(runs, row)), np.inf, own)
            yield Line((*setting, *zip(axes, entry)), own, failed)


def variable_of(runs: Runs, measure: Measure) -> str:
    if measure.goal is None:
        return measure.variable
    return "curve" if measure == measures_of(runs.sweep)[0] else f"{measure.variable}_curve"


def unit_of(runs: Runs) -> str:
    return "step" if "step" in runs.sweep.coords else "episode"


def panels_of(comparisons: list[Comparison], key: str | None = None) -> list[Comparison]:
    """Where colours tell the values of a key or the entries apart, each learner gets a panel."""
    all_runs = [(x.measure, runs) for x in comparisons for runs in x.learners.values()]
    if key is None and not any(_entry_axes(runs, measure) for measure, runs in all_runs):
        return comparisons
    return [
        each._replace(learners={learner: runs}, names_learner=True)
        for each in comparisons
        for learner, runs in each.learners.items()
    ]


def why_not_drawn(comparison: Comparison) -> str | None:
    """The reason that a record cannot be drawn, with the remedy."""
    name = comparison.measure.variable
    for runs in comparison.learners.values():
        if runs.sweep[name].dtype.kind == "c":
            return f"The record {name!r} is complex. Record its .real or its abs() instead."
        sizes = {axis: runs.sweep.sizes[axis] for axis in _entry_axes(runs, comparison.measure)}
        if (count := math.prod(sizes.values())) > MOST_ENTRIES:
            axis = max(sizes, key=sizes.__getitem__)
            return (
                f"The record {name!r} has {count:,} entries, and at most {MOST_ENTRIES} can be "
                f"drawn. Record one number, such as its norm, or select some, as in result"
                f".assign_coords({{{axis!r}: range({sizes[axis]})}}).sel({{{axis!r}: [0, 2]}})."
            )
    return None


def _entry_axes(runs: Runs, measure: Measure) -> list[str]:
    """The dimensions that a record has of its own."""
    known = {*runs.sweep["diverged"].dims, "seed", unit_of(runs)}
    return [str(x) for x in runs.sweep[variable_of(runs, measure)].dims if x not in known]


def _rows(runs: Runs, by: Average, key: str | None) -> dict[tuple[tuple[str, Label], ...], int]:
    """The best setting, or the best one for each value of the key."""
    free = [name for name in runs.keys if name != key and runs.varies(name)]
    if free and not can_choose(runs):
        raise InputError(
            f"This result has no scores to choose {free[0]} by. Pass key={free[0]!r} to draw each "
            "of its values, select one with .sel, or give td.sweep a metric."
        )
    if key is None or key not in runs.keys:
        return {(): runs.shown(by)}
    rows = runs.best_for_each([key], by)
    return {((key, value),): rows[value,] for value in in_order(runs.keys[key].tolist())}


def _unscored(runs: Runs, row: int) -> Bool[np.ndarray, "point seed"] | bool:
    """A record of whole numbers cannot say where a run broke off, but the curve can."""
    return can_choose(runs) and "curve" in runs.sweep and ~np.isfinite(runs.read("curve", row))
