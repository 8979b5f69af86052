"""The files that describe a study: its summary, its figures and its HTML report."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from tdjax.results import page
from tdjax.results.dataset import Config, config_of
from tdjax.results.notes import notes_of, warnings_of
from tdjax.results.text_tables import (
    format_score,
    format_setting,
    mixes_metrics,
    name_of,
    overview_table,
    ranking_table,
)
from tdjax.results.winners import Ranking, rankings_of
from tdjax.system.files import refuse_to_overwrite, replacing

if TYPE_CHECKING:
    import xarray as xr

_OUTPUTS = ("results.nc", "summary.csv", "report.html")


def protect_outputs(folder: Path) -> None:
    for name in _OUTPUTS:
        refuse_to_overwrite(folder / name, "Choose another --out, or add --overwrite.")


def write_report(study: "xr.DataTree", folder: Path) -> None:
    """Write summary.csv, plots/ and report.html, which leads with the answer and the warnings."""
    from tdjax.results.table import write_csv

    config, rankings = config_of(study), rankings_of(study)
    report = config.get("report", {})
    with replacing(folder / "summary.csv") as path:
        write_csv(rankings, path)
    answers = [(name_of(x.comparison, x.comparison.heading), _answer(x)) for x in rankings]
    parts = [page.bullets(answers)]
    parts += [page.paragraph(text, warning=True) for text in warnings_of(rankings, report)]
    parts += _ranking_section(rankings, report)
    if notes := notes_of(rankings, report):
        parts += [page.heading("Notes"), *map(page.paragraph, notes)]
    parts += _write_figures(study, rankings, folder / "plots")
    versions = json.loads(study.attrs.get("versions", "{}"))
    parts += [
        page.heading("How it was run"),
        page.paragraph(", ".join(map(" ".join, versions.items()))),
    ]
    configs = json.loads(study.attrs.get("combined_from", "[]")) or [config]
    for number, each in enumerate(configs, 1):
        title = "The config, as run" if len(configs) == 1 else f"Config {number}, as run"
        parts.append(page.folded(title, json.dumps(each, indent=2, ensure_ascii=False)))
    with replacing(folder / "report.html") as path:
        path.write_text(page.page(str(config.get("title", "A study")), parts), encoding="utf-8")


def _answer(ranking: Ranking) -> str:
    """Which learner won, at which setting, and which others it could not be told apart from."""
    first, *others = ranking.order
    winner, measure = ranking.winners[first], ranking.comparison.measure
    if ranking.verdict(first) != "best":
        return "No learner has a mean score, as each had a run that diverged or did not finish."
    setting = f", at {format_setting(winner.setting)}" if winner.setting else ""
    extreme = "the highest" if measure.goal == "max" else "the lowest"
    claim = f"{extreme} mean {measure.label}," if others else f"a mean {measure.label} of"
    sentence = f"{first} has {claim} {format_score(winner.mean)}{setting}."
    verdicts = {learner: ranking.verdict(learner) for learner in others}
    if tied := [learner for learner in others if verdicts[learner] == "not told apart"]:
        names = " or ".join(filter(None, [", ".join(tied[:-1]), tied[-1]]))
        return f"{sentence} It cannot be told apart from {names}."
    if "not tested" in verdicts.values():
        return f"{sentence} There are too few shared seeds to test it against every other learner."
    return f"{sentence} Every other learner is worse." if others else sentence


def _ranking_section(rankings: list[Ranking], report: Config) -> list[str]:
    parts, source = [page.heading("Ranking")], str(report.get("reference_name", "reference"))
    if report.get("overview"):
        table = overview_table(rankings)
        parts += [page.heading(table.title, 3), page.ranked_table(table.header, table.rows)]
    for ranking in rankings:
        table = ranking_table(ranking, ranking.order, source, mixes_metrics(rankings))
        verdicts = map(ranking.verdict, ranking.order)
        leading = [row for row, x in enumerate(verdicts) if x in ("best", "not told apart")]
        parts += [page.heading(table.title, 3), page.aside(_method(ranking))]
        parts.append(page.ranked_table(table.header, table.rows, leading))
        parts += [page.aside(table.footnote)] if table.footnote else []
    return parts


def _method(ranking: Ranking) -> str:
    all_runs = list(ranking.comparison.learners.values())
    attributes = all_runs[0].sweep.attrs
    unit, (first, last) = "episode" if "episodes" in attributes else "step", attributes["window"]
    when = (
        f"at {unit} {last:,}" if first == last else f"averaged over {unit}s {first:,} to {last:,}"
    )
    settings, seeds = sum(len(x.scores) for x in all_runs), max(len(x.seeds) for x in all_runs)
    return (
        f"{settings:,} setting{'s' * (settings > 1)} on {seeds:,} seed{'s' * (seeds > 1)}. "
        f"The metric is {ranking.comparison.measure.metric}, {when}."
    )


def _write_figures(study: "xr.DataTree", rankings: list[Ranking], folder: Path) -> list[str]:
    """Replace the figures of any earlier run, and return the part of the page that shows them."""
    from tdjax.study.figures import FILE_NAMES, figures_of, records_not_drawn

    folder.mkdir(exist_ok=True)
    for pattern in FILE_NAMES:
        for stale in [*folder.glob(f"{pattern}.png"), *folder.glob(f"{pattern}.pdf")]:
            stale.unlink()
    parts = []
    for figure in figures_of(study, [ranking.comparison for ranking in rankings]):
        for suffix, content in ((".png", figure.png), (".pdf", figure.pdf)):
            with replacing(folder / (figure.name + suffix)) as path:
                path.write_bytes(content)
        link = f"{folder.name}/{figure.name}.pdf"
        parts += [
            page.heading(figure.title),
            page.figure(figure.png, figure.title, figure.caption, link),
        ]
    if reasons := records_not_drawn(study):
        parts += [page.heading("Records that are only in results.nc"), *map(page.aside, reasons)]
    return parts
