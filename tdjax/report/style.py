"""How plots look: a colour for each learner, the scale of an axis, and marks for what is off it."""

import io
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# The palette of Okabe and Ito without its faint yellow, then five of Paul Tol's muted colours.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#888888", "#44AA99"),
)
_MARKERS = "osD^v<>ph*PX"
_DASHES = ("-", "--", "-.", ":")
# A colour each for the built-in learners. Two that share one are seldom in the same plot.
_SHARES = """TD AverageTD VarianceTD | TDC ImplicitAverageTD | LSTD ProximalGTD2 VarianceLSTD
| GTD2 MonteCarlo | ImplicitTD DirectRegression | GBRM BatchLSTD MomentLSTD | TDRC | LSPE HybridTD
| FPKF TrueOnlineTD | EmphaticTD | BRM | EmphaticLSTD"""
_slots = {name: slot for slot, names in enumerate(_SHARES.split("|")) for name in names.split()}


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A learner keeps its colour, marker and dashes, unless another in the plot has them."""
    chosen: dict[str, int] = {}
    for label in (labels := list(labels)):
        if label in _slots and _slots[label] not in chosen.values():
            chosen[label] = _slots[label]
    for label in labels:
        if label not in chosen:
            chosen[label] = next(slot for slot in itertools.count() if slot not in chosen.values())
            _slots.setdefault(label, chosen[label])
    return {
        label: {
            "color": _COLOURS[slot % len(_COLOURS)],
            "marker": _MARKERS[slot % len(_MARKERS)],
            "linestyle": _DASHES[(slot + slot // len(_COLOURS)) % len(_DASHES)],
            "markersize": 4,
            "linewidth": 1.5,
        }
        for label, slot in chosen.items()
    }


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    return ax


def looks_geometric(values: Any) -> bool:
    """Whether a log axis would space these values more evenly than a linear one."""
    values = np.unique(np.asarray(values, float))
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    linear, log = np.diff(values), np.diff(np.log(values))
    return bool(np.std(log / log.sum()) < 0.5 * np.std(linear / linear.sum()))


def fit_scores(ax: Axes, series: list[np.ndarray], maximise: bool, reach: float = 30) -> float:
    """Scale the y axis to the scores, and return the highest that it shows.

    One huge error must not flatten the rest, so the axis stops at `reach` times a typical best.
    """
    series = [values[np.isfinite(values)] for values in series if np.isfinite(values).any()]
    if not series:
        return np.inf
    values = np.concatenate(series)
    if maximise or values.min() <= 0:
        return np.inf
    top = reach * float(np.median([each.min() for each in series]))
    low, high = values.min(), values[values <= top].max()
    if high > 6 * low:
        ax.set_yscale("log")
        few = high < 300 * low
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if few else (1,)))
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        ax.set_ylim(low * (low / high) ** 0.05, high * (high / low) ** 0.15)
    else:
        span = max(high - low, 1e-3 * high)
        ax.set_ylim(max(0, low - 0.08 * span), high + 0.18 * span)
    return top


def mark_edge(ax: Axes, x: Any, marker: str, colour: str, row: float = 0) -> None:
    """Marks along the top edge: "x" for diverged, "^" for finite but off the scale."""
    if len(x):
        height, along_top = np.full(len(x), 0.98 - row), ax.get_xaxis_transform()
        ax.plot(x, height, marker, color=colour, markersize=5, transform=along_top, clip_on=False)


def legend(ax: Axes, looks: dict[str, dict[str, Any]], labels: Iterable[str]) -> None:
    entries = {literal(label): Line2D([], [], **looks[label]) for label in labels}
    on_edge = [line.get_marker() for line in ax.lines if not line.get_clip_on()]
    for marker, meaning in (("x", "diverged"), ("^", "off the scale")):
        if marker in on_edge:
            entries[meaning] = Line2D(
                [], [], marker=marker, color="0.3", linestyle="", markersize=5
            )
    where = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(list(entries.values()), list(entries), fontsize="small", frameon=False, **where)
