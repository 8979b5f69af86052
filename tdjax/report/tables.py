"""A study's tables, one for each case."""

import math
import textwrap
from typing import Any, NamedTuple

from tdjax.core.results import as_study
from tdjax.report.summary import Row, config_of, score_name, summarise


class Table(NamedTuple):
    title: str
    header: list[str]
    cells: list[list[str]]


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "diverged"
    return f"{value:.2f}" if 1 <= abs(value) < 1000 else f"{value:#.3g}"


def describe(setting: dict[str, Any] | None, varied: set[str]) -> str:
    """The values that were chosen, without those that are fixed throughout the table."""
    if setting is None:
        return "none: every setting diverged"
    chosen = {name: value for name, value in setting.items() if name in varied} or setting
    return " ".join(
        f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in chosen.items()
    )


def tables_of(study: Any, rows: list[Row]) -> list[Table]:
    config, tables = config_of(study), []
    source = str(config.get("report", {}).get("reference_name", "reference"))
    for case in study.children:
        own = [row for row in rows if row.case == case]
        leaves = study.children[case].leaves
        varied = {name for leaf in leaves for name, size in leaf.sizes.items() if size > 1}
        compared = any(row.reference is not None for row in own)
        header = ["learner", *[source] * compared, f"mean {score_name(study)}", "95% interval"]
        cells = [
            [
                row.learner,
                *[number(row.reference) + " *" * row.differs] * compared,
                number(row.mean),
                "-" if math.isnan(row.low) else f"{number(row.low)} to {number(row.high)}",
                number(row.median),
                f"{row.diverged}/{row.seeds}",
                describe(row.setting, varied),
            ]
            for row in own
        ]
        title = config.get("cases", {}).get(case, {}).get("title")
        header += ["median", "diverged", "best setting"]
        tables.append(Table(f"{title} ({case})" if title else case, header, cells))
    return tables + [_overview(study, rows)] * bool(config.get("report", {}).get("overview"))


def _overview(study: Any, rows: list[Row]) -> Table:
    """All cases side by side, the learners in the order of their mean rank."""
    by_learner: dict[str, list[Row]] = {}
    for row in rows:
        by_learner.setdefault(row.learner, []).append(row)
    sign = -1 if next(iter(study.leaves)).attrs.get("goal") == "max" else 1

    def rank(own: list[Row]) -> int:
        return sum(
            o.case == row.case and sign * o.mean < sign * row.mean for row in own for o in rows
        )

    cells = [
        [own[0].learner, *(f"{number(row.mean)} ({number(row.median)})" for row in own)]
        for own in sorted(by_learner.values(), key=rank)
    ]
    return Table(
        f"Best first: mean {score_name(study)} (median)", ["learner", *study.children], cells
    )


def notes_of(study: Any, rows: list[Row]) -> list[str]:
    report = config_of(study).get("report", {})
    notes = []
    if differing := [f"{row.learner} in {row.case}" for row in rows if row.differs]:
        notes.append(
            f"* Further from the {report.get('reference_name', 'reference')} than two samples of "
            f"our spread would be, 19 times in 20: {', '.join(differing)}."
        )
    if split := report.get("choose_on"):
        notes.append(
            f"Settings were chosen on the first {split} seeds, and are reported on the rest."
        )
    if any(row.diverged and row.setting is not None for row in rows):
        notes.append("Where every setting diverged on some seed, the best by median is shown.")
    notes += sorted({leaf.attrs.get("fallback", "") for leaf in study.leaves} - {""})
    given = report.get("notes", [])
    return notes + [str(note) for note in (given if isinstance(given, list) else [given])]


def summary(study: Any) -> str:
    """The text that `tdjax run` prints, for a study, a sweep or a dict of sweeps by label."""
    study = as_study(study)
    rows, lines = summarise(study), []
    for table in tables_of(study, rows):
        widths = [max(map(len, column)) for column in zip(table.header, *table.cells)]
        rule = ["-" * width for width in widths]
        body = (
            "  ".join(map(str.ljust, row, widths)) for row in [table.header, rule, *table.cells]
        )
        lines += [table.title, *(line.rstrip() for line in body), ""]
    return "\n".join(lines + [textwrap.fill(note, 100) + "\n" for note in notes_of(study, rows)])
