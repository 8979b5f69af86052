"""An evaluation in words and pictures."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tdjax.data.table.sheet import counted
from tdjax.evaluation.coverage import ENOUGH
from tdjax.evaluation.episodes import Interval
from tdjax.evaluation.result import Evaluation
from tdjax.evaluation.second_opinions import DOUBLY_ROBUST, Opinion
from tdjax.results import page
from tdjax.system.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#777777"


def findings(found: Evaluation) -> list[tuple[str, str]]:
    """The rows of the report's table."""
    std = "not available" if found.return_std is None else f"{found.return_std:.4g}"
    method = ", by LSTD-Q" * (found.method == "LSTD-Q")
    rows = [
        (f"Value at the starts{method}", _with_interval(found.value, found.interval)),
        ("Standard deviation of the return", std),
    ]
    for other in [found.baseline, *found.second_opinions]:
        text = _with_interval(other["value"], other["interval"])
        if other["interval"] is None and found.episodes > 1:
            text += "  (no interval: too little weight)"
        stops_short = found.truncated_episodes and other["method"] != DOUBLY_ROBUST
        rows.append((_heading(found, other), text + ", up to the cut-offs" * bool(stops_short)))
    if coverage := found.coverage:
        where = "near" if found.estimate.encoder.labels is None else "in"
        covered = (
            f"{np.floor(1000 * coverage['covered'] + 1e-6) / 10:g}% of its decisions (logged "
            f"{ENOUGH} times or more {where} that state)"
        )
        rows.append(("Coverage of the new policy", covered))
        rows.append(("Agreement with the logged actions", f"{coverage['agreement']:.1%}"))
    chosen = ", by cross-validation over episodes" * bool(found.lam_errors)
    rows.append(("Lambda", f"{found.lam:g}{chosen}"))
    episodes = f"{counted(found.episodes, 'episode')} ({found.truncated_episodes:,} cut off)"
    rows.append(("Data", f"{episodes}, {found.transitions:,} transitions"))
    if _has_ratios(found):
        episodes, steps = found.effective_episodes, found.effective_transitions
        rows.append(
            ("Effective sample size", f"{episodes:,.1f} episodes, {steps:,.0f} transitions")
        )
        rows.append(("Largest ratio", f"{found.largest_ratio:.4g}"))
    rank = f"rank {found.rank:,} of {found.features:,} features"
    return [*rows, ("Conditioning", f"{found.condition:.3g}, with {rank}")]


def as_text(found: Evaluation) -> str:
    def bullets(mark: str, lines: list[str]) -> list[str]:
        return [
            textwrap.fill(line, 100, initial_indent=mark, subsequent_indent="  ") for line in lines
        ]

    rows = [f"{name:34}{text}" for name, text in findings(found)]
    doubts = ["", *bullets("Warning: ", found.warnings)] * bool(found.warnings)
    return "\n".join(["How the log was read", *bullets("- ", found.notes), "", *rows, *doubts])


def write_report(found: Evaluation, name: str, folder: Path) -> None:
    png = _figure(found)
    with replacing(folder / "evaluation.png") as path:
        path.write_bytes(png)
    parts = [
        *(page.paragraph(warning, warning=True) for warning in found.warnings),
        page.table([], findings(found)),
        page.paragraph("The interval covers sampling noise, and not the bias of the features."),
        page.picture(png, "The estimates with their intervals, and the episodes' returns"),
        page.heading("How the log was read"),
        *map(page.paragraph, found.notes),
    ]
    with replacing(folder / "report.html") as path:
        path.write_text(page.page(f"Evaluation of {name}", parts), "utf-8", "backslashreplace")


def _has_ratios(found: Evaluation) -> bool:
    return found.largest_ratio is not None


def _heading(found: Evaluation, other: Opinion) -> str:
    if not _has_ratios(found):
        return "The logging policy earned"
    if other["method"] == DOUBLY_ROBUST:
        return "By the doubly robust estimate"
    return f"By {other['method']}"


def _with_interval(value: float, interval: Interval | None) -> str:
    if interval is None:
        return f"{value:.5g}"
    return f"{value:.5g}  (95% interval {interval[0]:.5g} to {interval[1]:.5g})"


def _figure(found: Evaluation) -> bytes:
    from matplotlib.figure import Figure

    from tdjax.results.plot.style import as_png, style_axes

    figure = Figure((12, 3.6), layout="constrained")
    axes = [style_axes(ax) for ax in figure.subplots(1, 2 + bool(found.lam_errors))]
    _plot_estimates(axes[0], found)
    _plot_returns(axes[1], found)
    if found.lam_errors:
        axes[2].plot(*zip(*found.lam_errors.items()), "o-", color=_BLUE)
        axes[2].plot(found.lam, found.lam_errors[found.lam], "k*", markersize=13)
        axes[2].set(title="Held-out error of the returns", xlabel="lambda (★ chosen)")
    return as_png(figure)


def _plot_estimates(ax: "Axes", found: Evaluation) -> None:
    own = Opinion(method=found.method, value=found.value, interval=found.interval)
    estimates = [own, found.baseline, *found.second_opinions]
    names = [
        textwrap.fill(each["method"], 12) + "\n(no interval)" * (not each["interval"])
        for each in estimates
    ]
    for place, each in enumerate(estimates):
        margin = each["interval"] and each["interval"][1] - each["value"]
        color = _BLUE if each is own else _ORANGE if _has_ratios(found) else _GREY
        ax.errorbar(
            place, each["value"], margin, fmt="x" if margin is None else "o", capsize=5, color=color
        )
    ax.set(
        title="Value at the starts, with 95% intervals",
        xticks=range(len(estimates)),
        xticklabels=names,
        xlim=(-0.5, len(estimates) - 0.5),
    )


def _plot_returns(ax: "Axes", found: Evaluation) -> None:
    low, high = np.quantile(found.returns, [0.005, 0.995])
    pad = max(1e-6 * max(abs(low), abs(high)), 1e-9)
    kind, color = "Weighted returns" if found.off_policy else "Returns", _ORANGE
    if not _has_ratios(found):
        kind, color = "The logging policy's returns", _GREY
    bins = np.linspace(low - pad, high + pad, 31).tolist()
    ax.hist(found.returns.clip(low, high), bins, color=color, alpha=0.7)
    ax.axvline(found.value, color=_BLUE, label=f"{found.method} value")
    ax.set(title=f"{kind}, as far as logged", ylabel="episodes")
    ax.legend(frameon=False)
