"""The files that describe a study: its summary, plots and report."""

import functools
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tdjax.core.files import replacing
from tdjax.core.results import setting_names
from tdjax.report import page
from tdjax.report.summary import config_of, summarise, write_csv
from tdjax.report.tables import notes_of, tables_of

OUTPUTS = ("results.nc", "summary.csv", "report.html")


def write_report(study: Any, folder: Path) -> None:
    config, rows = config_of(study), summarise(study)
    with replacing(folder / "summary.csv") as path:
        write_csv(study, rows, path)
    parts = []
    for table, node in itertools.zip_longest(tables_of(study, rows), study.children.values()):
        method = [] if node is None else [page.paragraph(_method(node))]
        parts += [page.heading(table.title), *method, page.table(table.header, table.cells)]
    if notes := notes_of(study, rows):
        parts += [page.heading("Notes"), *map(page.paragraph, notes)]
    (folder / "plots").mkdir(exist_ok=True)
    for pattern in ("curves.png", "spread.png", "sensitivity_*.png"):
        for stale in (folder / "plots").glob(pattern):
            stale.unlink()
    for name, title, draw in _plots(study, config.get("report", {})):
        png = _panels(study, draw)
        with replacing(folder / "plots" / f"{name}.png") as path:
            path.write_bytes(png)
        parts += [page.heading(title), page.picture(png, title)]
    versions = ", ".join(" ".join(pair) for pair in json.loads(study.attrs["versions"]).items())
    parts += [page.heading("How it was run"), page.paragraph(versions)]
    parts.append(
        page.folded("The config, as run", json.dumps(config, indent=2, ensure_ascii=False))
    )
    with replacing(folder / "report.html") as path:
        path.write_text(page.page(str(config["title"]), parts), encoding="utf-8")


def _method(case: Any) -> str:
    first = next(iter(case.children.values()))
    low, high = first.attrs["window"]
    when = f"at step {high:,}" if low == high else f"averaged over steps {low:,} to {high:,}"
    settings = sum(each["diverged"].size // each.sizes["seed"] for each in case.children.values())
    seeds = first.sizes["seed"]
    return f"{settings:,} settings on {seeds:,} seeds. Metric: {first.attrs['metric']}, {when}."


def _plots(study: Any, report: dict[str, Any]) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    from tdjax.report import plot

    by, leaves = report.get("best_by", "mean"), study.leaves
    if all("curve" in leaf for leaf in leaves):
        title = "Learning curves at the best settings, with 95% bands"
        yield "curves", title, functools.partial(plot.curves, by=by)
    varied = {name: 0 for leaf in leaves for name in setting_names(leaf) if leaf.sizes[name] > 1}
    for name in varied:
        if name in report.get("sensitivity", varied) and all(
            any(name in leaf.dims for leaf in case.leaves) for case in study.children.values()
        ):
            title = f"Sensitivity to {name}, with the rest at their best"
            draw = functools.partial(plot.sensitivity, name=name, by=by)
            yield f"sensitivity_{re.sub(r'[^0-9A-Za-z_-]', '_', name)}", title, draw
    if varied:
        yield "spread", "Every setting", functools.partial(plot.spread, by=by)


def _panels(study: Any, draw: Callable[..., Any]) -> bytes:
    """A PNG with a panel for each case."""
    from matplotlib.figure import Figure

    from tdjax.report.style import as_png, literal

    columns = min(2, len(study.children))
    rows = -(-len(study.children) // columns)
    figure = Figure(
        (9 if columns == 1 else 13, 5 if columns == 1 else 4.2 * rows), layout="constrained"
    )
    for place, (case, node) in enumerate(study.children.items(), 1):
        draw(dict(node.children), ax=figure.add_subplot(rows, columns, place)).set_title(
            literal(case)
        )
    return as_png(figure)
