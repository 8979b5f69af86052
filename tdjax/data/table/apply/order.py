"""Sorting rows into episodes, and checking that no step is repeated or missing."""

from typing import NamedTuple

import numpy as np

from tdjax.data.table.apply.episodes import episode_at, find_episodes
from tdjax.data.table.cells.numbers import marked, times
from tdjax.data.table.layout import Layout
from tdjax.data.table.sheet import Row, Sheet, once

_ORDER_ONLY = "If the column only orders the rows, name it with --order-by."


class Ordered(NamedTuple):
    """`rows` are the table's rows, episode by episode; `first` and `last` index into them."""

    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, episodes: np.ndarray) -> "Ordered":
        first = np.flatnonzero(np.diff(episodes[rows], prepend=np.int32(-1)))
        return cls(rows, first, np.append(first[1:], len(rows)) - 1)

    def follow_a_mark(self, marks: np.ndarray) -> np.ndarray:
        """Find the rows that come after a marked row of their episode."""
        before = np.cumsum(marks[self.rows], dtype=np.int32) - marks[self.rows]
        return before > np.repeat(before[self.first], self.last - self.first + 1)


def _times(sheet: Sheet, layout: Layout, name: str) -> np.ndarray:
    values = times(sheet, name, layout.step is None)
    return np.where(np.isnan(values), layout.unnumbered, values) if layout.unnumbered else values


@once
def sort_rows(sheet: Sheet, layout: Layout) -> Ordered:
    episodes = find_episodes(sheet, layout).codes
    rows = np.argsort(episodes, kind="stable").astype(np.int32)
    if layout.time:  # Most logs have each episode's rows in order already.
        values = _times(sheet, layout, layout.time)[rows]
        if ((values[1:] < values[:-1]) & (np.diff(episodes[rows]) == 0)).any():
            rows = rows[np.lexsort((values, episodes[rows]))]
    return Ordered.of(rows, episodes)


@once
def order_rows(sheet: Sheet, layout: Layout) -> Ordered:
    """The sorted rows, without those that the layout skips."""
    ordered = sort_rows(sheet, layout)
    if layout.after_end == "skip":
        kept = ordered.rows[~ordered.follow_a_mark(marked(sheet, *layout.end_columns))]
        ordered = Ordered.of(kept, find_episodes(sheet, layout).codes)
    if layout.time:
        _check_steps(sheet, layout, layout.time, ordered)
    return ordered


def _check_steps(sheet: Sheet, layout: Layout, name: str, ordered: Ordered) -> None:
    episodes, rows = find_episodes(sheet, layout).codes, ordered.rows
    values, same = _times(sheet, layout, name)[rows], np.diff(episodes[rows]) == 0

    def refuse(at: Row, problem: str) -> None:
        problem = problem.replace("{}", episode_at(sheet, layout, rows[at]))
        raise sheet.error(rows[at], name, problem)

    for at in np.flatnonzero(same & (values[1:] == values[:-1]))[:1]:
        step = sheet.cell(rows[at], name) if np.isfinite(values[at]) else "(blank)"
        remedy = "Remove one of the rows, or check --episode and --environment."
        where = sheet.place(rows[at])
        refuse(at + 1, f"step {step} of {{}} is repeated from {where}. {remedy}")
    if not layout.step:
        return
    values[np.isinf(values)] = np.nan
    problem = f"{{cell}} is not a whole step number. {_ORDER_ONLY}"
    sheet.refuse(rows[values > np.floor(values)], name, problem)
    remedy = f"Restore the missing rows, or remove the episode. {_ORDER_ONLY}"
    for at in np.flatnonzero(same & (np.diff(values) > 1))[:1]:
        before, after = sheet.cell(rows[at], name), sheet.cell(rows[at + 1], name)
        refuse(at + 1, f"{{}} has a gap, from step {before} to {after}. {remedy}")
    # A lost first row would move the start, and with it the value that is reported.
    starts, earliest = np.fmin.reduceat(values, ordered.first), np.nanmin(values)
    if earliest in (0, 1) and np.count_nonzero(starts == earliest) > max(1, len(starts) / 2):
        for late in np.flatnonzero(starts > earliest)[:1]:
            gap = f"it begins at step {starts[late]:.0f}, and most begin at {earliest:.0f}"
            refuse(ordered.first[late], f"{{}} has a gap at its start: {gap}. {remedy}")
