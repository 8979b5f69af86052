"""An evaluation in words and pictures."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from tdjax.core.files import replacing
from tdjax.report import page


def _with_interval(value: float, interval: Any) -> str:
    return f"{value:.5g}" + (
        f"  (95% interval {interval[0]:.5g} to {interval[1]:.5g})" if interval else ""
    )


def findings(found: Any) -> list[tuple[str, str]]:
    plain, std = found.baseline, found.return_std
    return [
        ("Value at the starts", _with_interval(found.value, found.interval)),
        ("Standard deviation of the return", "not available" if std is None else f"{std:.4g}"),
        (f"By {plain['method']}", _with_interval(plain["value"], plain["interval"])),
        (
            "Lambda",
            f"{found.lam:g}" + ", by cross-validation over episodes" * bool(found.lam_errors),
        ),
        (
            "Data",
            f"{found.episodes:,} episodes ({found.truncated_episodes:,} cut off), "
            f"{found.transitions:,} transitions",
        ),
        (
            "Effective sample size",
            f"{found.effective_episodes:,.1f} episodes, "
            f"{found.effective_transitions:,.0f} transitions",
        ),
        ("Largest ratio", f"{found.largest_ratio:.4g}"),
        (
            "Conditioning",
            f"{found.condition:.3g}, with rank {found.rank:,} of {found.features:,} features",
        ),
    ]


def as_text(found: Any) -> str:
    def bullets(mark: str, lines: list[str]) -> list[str]:
        return [
            textwrap.fill(line, 100, initial_indent=mark, subsequent_indent="  ") for line in lines
        ]

    rows = [f"{name:34}{text}" for name, text in findings(found)]
    doubts = ["", *bullets("Warning: ", found.warnings)] * bool(found.warnings)
    return "\n".join(["How the log was read", *bullets("- ", found.notes), "", *rows, *doubts])


def write_report(found: Any, name: str, folder: Path) -> None:
    png = _figure(found)
    with replacing(folder / "evaluation.png") as path:
        path.write_bytes(png)
    parts = [
        *(page.paragraph(warning, warning=True) for warning in found.warnings),
        page.table([], findings(found)),
        page.paragraph("The interval covers sampling noise, and not the bias of the features."),
        page.picture(png, "The two estimates, the episodes' returns, and the choice of lambda"),
        page.heading("How the log was read"),
        *map(page.paragraph, found.notes),
    ]
    with replacing(folder / "report.html") as path:
        path.write_text(page.page(f"Evaluation of {name}", parts), encoding="utf-8")


def _figure(found: Any) -> bytes:
    from matplotlib.figure import Figure

    from tdjax.report.style import as_png, new_axes

    figure, plain = Figure((12, 3.6), layout="constrained"), found.baseline
    axes = [new_axes(ax) for ax in figure.subplots(1, 2 + bool(found.lam_errors))]
    for place, (value, interval) in enumerate(
        [(found.value, found.interval), (plain["value"], plain["interval"])]
    ):
        margin = interval and interval[1] - value
        axes[0].errorbar(
            place, value, margin, fmt="o", capsize=5, color=("#0072B2", "#D55E00")[place]
        )
    axes[0].set(xticks=[0, 1], xticklabels=["LSTD", plain["method"]], xlim=(-0.5, 1.5))
    axes[0].set(title="Value at the starts, with 95% intervals")
    low, high = np.quantile(found.returns, [0.005, 0.995])
    pad = max(1e-6 * max(abs(low), abs(high)), 1e-9)
    axes[1].hist(
        found.returns.clip(low, high),
        np.linspace(low - pad, high + pad, 31),
        color="#D55E00",
        alpha=0.7,
    )
    axes[1].axvline(found.value, color="#0072B2", label="LSTD value")
    axes[1].set(
        title=f"{'Weighted r' if found.off_policy else 'R'}eturns, as far as logged",
        ylabel="episodes",
    )
    axes[1].legend(frameon=False)
    if found.lam_errors:
        axes[2].plot(*zip(*found.lam_errors.items()), "o-", color="#0072B2")
        axes[2].plot(found.lam, found.lam_errors[found.lam], "k*", markersize=13)
        axes[2].set(title="Held-out error of the returns", xlabel="lambda (★ chosen)")
    return as_png(figure)
