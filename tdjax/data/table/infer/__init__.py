"""Deciding how a sheet is to be read. Every guess about its rows and columns is made here.

Each function yields its decisions and doubts. It sees those made before it, and may call on
`apply` to see the rows as they arrange them.
"""

from collections.abc import Iterator

from tdjax.data.table.infer import columns, endings, episodes, marks, policy, rows
from tdjax.data.table.layout import GUESSED, STATED, Decision, Layout
from tdjax.data.table.options import Options
from tdjax.data.table.sheet import Sheet

_IN_ORDER = (
    lambda sheet, *_: sheet.findings,
    columns.decide_columns,
    columns.doubt_labels,
    episodes.decide_environments,
    episodes.decide_boundaries,
    episodes.doubt_episodes,
    rows.decide_unnumbered,
    rows.decide_after_end,
    rows.decide_rewards,
    endings.decide_ends,
    endings.decide_cut_offs,
    marks.doubt_unused_marks,
    rows.check_next_states,
    policy.decide_policy,
    policy.decide_choices,
    policy.doubt_policies,
)


def infer(sheet: Sheet, options: Options, discount: float | None = None) -> Layout:
    *_, layout = growing_layouts(sheet, options, discount)
    return layout


def growing_layouts(sheet: Sheet, options: Options, discount: float | None) -> Iterator[Layout]:
    """Yield the layout after each finding, so that what precedes an error can still be shown."""
    layout = Layout(Decision("discount", discount))
    for decide in _IN_ORDER:
        for finding in decide(sheet, options, layout):
            if isinstance(finding, Decision) and finding.options and not finding.origin:
                finding = finding._replace(origin=_origin(finding, options, layout))
            yield (layout := layout.adding(finding))


def _origin(decision: Decision, options: Options, layout: Layout) -> str:
    if options.keys() & decision.options:
        return STATED
    return layout.library.name if layout.library.options.keys() & decision.options else GUESSED
