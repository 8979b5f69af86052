"""Columns that look like marks of where episodes end, and were not used."""

import re
from collections.abc import Iterator

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.steps import Doubt
from tdjax.data.table.apply.order import order_rows
from tdjax.data.table.apply.steps import pair_rows, terminated_by
from tdjax.data.table.cells.nested import holds_containers
from tdjax.data.table.cells.numbers import flags, numbers
from tdjax.data.table.layout import Layout
from tdjax.data.table.options import Options
from tdjax.data.table.sheet import Sheet

_CUT = re.compile(r"trunc|timed?.?(out|limit)|\b(cut|cutoff|censor\w*|limit)\b")
_END = re.compile(
    r"termin|done|finish|absorb|game.?over|episode.?(end|over|start)|^(masks?|discounts?)$|"
    r"\b(ends?|ended|eoe|term|over|last|final|resets?|first|starts?|new ep\w*|dead|died)$|"
    r"^end of (ep|traj|game|run)|^(is )?(last|final|first) (step|row)"
)
_PADDING = re.compile(r"\b(pad|padded|padding|masks?|valid|filled|active)$")
_REVERSED = re.compile(r"\b(not|non)|\b(masks?|discounts?|valid|filled|active)$")
_FEWEST_MARKS = 3


def doubt_unused_marks(sheet: Sheet, options: Options, layout: Layout) -> Iterator[Doubt]:
    """A mark shows by its name, or by being set only where episodes end."""
    (rows, first, _), pairing = order_rows(sheet, layout), pair_rows(sheet, layout)
    terminated = terminated_by(sheet, layout, layout.ends)
    last_steps, closing = pairing.reward[pairing.last], pairing.following[pairing.last]
    ends = np.stack([last_steps, np.where(closing < 0, last_steps, closing)])
    for name in layout.unused:
        if (values := _as_flags(sheet, name)) is None:
            continue
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).casefold()
        is_reversed = bool(_REVERSED.search(words))
        marks = values == (0 if is_reversed else 1)
        if not marks.any() or np.array_equal(np.flatnonzero(marks[rows]), first):
            continue
        is_unpaid = not np.nan_to_num(numbers(sheet, layout.reward)[marks]).any()
        at_ends, marks[ends] = marks[ends].any(axis=0), False
        is_within = marks[rows].any()
        if is_within and is_unpaid and at_ends.any() and _PADDING.search(words):
            yield Doubt(f"Column {name!r} seems to mark padding. If it does, remove those rows.")
            continue
        if is_within and layout.episode and layout.end_columns:
            continue  # The ids and the marks agree that no episode ends there.
        if _CUT.search(words):
            disagrees = is_within or (at_ends == terminated).any()
        elif _END.search(words):
            disagrees = is_within or not (at_ends.all() or (at_ends == terminated).all())
        else:  # It may say why an episode ended, which matters if that was taken for a cut-off.
            cut_short = at_ends & ~terminated & (pairing.lengths > 1)
            disagrees = not (is_within or layout.terminated) and cut_short.sum() >= _FEWEST_MARKS
        if disagrees:
            yield Doubt(
                f"Column {name!r} looks like a mark of where episodes end, but was not used. If it "
                f"is one, {'reverse it and ' * is_reversed}name its role with --terminated, "
                "--truncated, --done or --episode-start. Otherwise rename or remove it."
            )


def _as_flags(sheet: Sheet, name: str) -> np.ndarray | None:
    if (array := sheet.array(name)) is not None:
        return array.ravel() if array.size == len(array) and np.isin(array, (0, 1)).all() else None
    try:  # The first rows rule out most columns at no cost.
        flags(sheet.but(columns={name: sheet.column(name).iloc[:20]}), name)
        return None if holds_containers(sheet, name) else flags(sheet, name)
    except InputError:
        return None
