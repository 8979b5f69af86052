"""Plots in one call.

Each takes the result of a sweep, a dict of them by label, or one case of a study; and an `ax` to
draw on. Each returns the axes. Narrow a result first with `.sel(lam=[0.9])`.
"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from tdjax.core import results
from tdjax.core.errors import InputError, check_choice
from tdjax.report import style
from tdjax.report.summary import interval, winner

__all__ = ["curves", "heatmap", "sensitivity", "spread"]

By = Literal["mean", "median"]


def curves(
    result: Any,
    ax: Axes | None = None,
    *,
    by: By = "mean",
    band: Literal["interval", "std", "quartiles"] | None = "interval",
) -> Axes:
    """The learning curve of each learner's best setting, with a 95% band by default."""
    check_choice("band", str(band), ("interval", "std", "quartiles", "None"))
    labelled = _by_label(result)
    if any("curve" not in each for each in labelled.values()):
        raise InputError("This result has no curves. Run the sweep with curve='log'.")
    ax, looks, series = style.new_axes(ax), style.styles(labelled), []
    for row, (label, each) in enumerate(labelled.items()):
        chosen = each.sel(winner(each, by) or results.lowest(results.losses(each)))
        steps, values = chosen["step"].values, _by_seed(chosen["curve"])
        with np.errstate(all="ignore"):
            centre = values.mean(0) if by == "mean" else np.median(values, 0)
            if band == "std":
                low, high = centre - values.std(0), centre + values.std(0)
            else:
                low, high = (
                    interval(values) if band == "interval" else np.quantile(values, [0.25, 0.75], 0)
                )
        colour = looks[label]["color"]
        stride = max(1, len(steps) // 8)  # Staggered, so that lines that coincide all show.
        ax.plot(steps, centre, markevery=(row * stride // len(labelled), stride), **looks[label])
        if band:
            ax.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
        if chosen["diverged"].any():
            at = np.append(steps[~np.isfinite(values).all(0)], steps[-1])[:1]
            style.mark_edge(ax, at, "x", colour, _row(row, labelled))
        series.append(centre)
        if steps[0] > 0 and np.median(steps) < steps[-1] / 4:
            ax.set_xscale("log")
    starts = [values[0] / np.nanmin(values) for values in series if np.nanmin(values) > 0]
    style.fit_scores(ax, series, _maximise(labelled), 30 * max([1, *filter(np.isfinite, starts)]))
    return _finish(ax, "step", labelled, looks, by)


def sensitivity(
    result: Any, name: str, ax: Axes | None = None, *, by: By = "mean", reach: float = 30
) -> Axes:
    """The score against one hyperparameter, with the others at their best for each value.

    Errors more than `reach` times a typical best are marked as off the scale. A learner that lacks
    the hyperparameter is a level line at its best.
    """
    everything = _by_label(result)
    check_choice(
        "name", name, {n for each in everything.values() for n in results.setting_names(each)}
    )
    labelled = {label: each for label, each in everything.items() if name in each.dims}
    ax, looks = style.new_axes(ax), style.styles(everything)
    lines = {label: _best_along(each, name, by) for label, each in labelled.items()}
    maximise = _maximise(labelled)
    levels = {
        label: float(results.losses(each, by).min()) * (-1 if maximise else 1)
        for label, each in everything.items()
        if label not in labelled
    }
    levels = {label: level for label, level in levels.items() if np.isfinite(level)}
    shown = [line[1] for line in lines.values()] + [np.array([x]) for x in levels.values()]
    top = style.fit_scores(ax, shown, maximise, reach)
    for label, level in levels.items():
        looks[label] |= {"marker": "", "linewidth": 1}
        ax.axhline(level, **looks[label])
    for row, (label, (x, centre, low, high, diverged)) in enumerate(lines.items()):
        colour, edge = looks[label]["color"], _row(row, labelled)
        ax.plot(x, centre, markevery=max(1, len(x) // 20), **looks[label])
        ax.fill_between(x, low, high, where=centre <= top, color=colour, alpha=0.12, linewidth=0)
        style.mark_edge(ax, x[diverged], "x", colour, edge)
        style.mark_edge(ax, x[~diverged & (centre > top)], "^", colour, edge)
    every_x = np.concatenate([line[0] for line in lines.values()])
    if every_x.dtype.kind in "fi" and style.looks_geometric(every_x):
        ax.set_xscale("log")
    drawn = {label: each for label, each in everything.items() if label in lines | levels}
    return _finish(ax, name, drawn, looks, by)


def heatmap(result: Any, x: str, y: str, ax: Axes | None = None, *, by: By = "mean") -> Axes:
    """One learner's score over two hyperparameters, with the others at their best."""
    labelled = _by_label(result)
    if len(labelled) != 1:
        raise InputError(f"A heat map shows one learner. Pick one of {', '.join(labelled)}.")
    ((label, each),) = labelled.items()
    names = results.setting_names(each)
    check_choice("x", x, names)
    check_choice("y", y, [name for name in names if name != x])
    loss = results.losses(each, by).min([name for name in names if name not in (x, y)])
    loss, maximise = loss.transpose(y, x).values, _maximise(labelled)
    values = np.ma.masked_invalid(-loss if maximise else loss)
    low, high = (float(values.min()), float(values.max())) if values.count() else (0, 1)
    log = not maximise and low > 0 and high > 6 * low
    norm = LogNorm(low, min(high, 100 * low)) if log else Normalize(low, high)
    ax = style.new_axes(ax)
    ax.grid(False)
    colours = "viridis" if maximise else "viridis_r"
    image = ax.imshow(values, colours, norm, origin="lower", aspect="auto")
    extend = "max" if log and high > 100 * low else "neither"
    bar = ax.figure.colorbar(
        image, ax=ax, label=_score_label(labelled, by), extend=extend, format="{x:g}"
    )
    bar.ax.yaxis.set_minor_formatter("{x:g}" if high < 20 * low else "")
    ax.plot(*np.nonzero(np.isinf(loss))[::-1], "x", color="0.3")
    if values.count():
        ax.plot(
            *np.unravel_index(loss.argmin(), loss.shape)[::-1], "*", color="black", markersize=10
        )
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        ticks = [
            f"{v:.3g}" if isinstance(v, float) else style.literal(v) for v in each[name].values
        ]
        stride = -(-len(ticks) // (9 if axis is ax.xaxis else 13))
        axis.set_ticks(range(0, len(ticks), stride), ticks[::stride])
        axis.set_label_text(style.literal(name))
    ax.set_title(f"{style.literal(label)}  (★ best{', × diverged' * bool(np.isinf(loss).any())})")
    return ax


def spread(result: Any, ax: Axes | None = None, *, by: By = "mean") -> Axes:
    """A dot for every setting of each learner: how much tuning it needs."""
    labelled = _by_label(result)
    ax, looks, maximise = style.new_axes(ax), style.styles(labelled), _maximise(labelled)
    losses = [results.losses(each, by).values.ravel() for each in labelled.values()]
    top = style.fit_scores(ax, losses, maximise)
    for place, (label, loss) in enumerate(zip(labelled, losses)):
        colour, shown = looks[label]["color"], np.isfinite(loss) & (loss <= top)
        x = place + 0.6 * (np.arange(len(loss)) * 0.618034 % 1 - 0.5) * (len(loss) > 1)
        size, alpha = (16, 0.9) if len(loss) < 50 else (5, 0.5)
        ax.scatter(
            x[shown], (-loss if maximise else loss)[shown], size, colour, alpha=alpha, linewidths=0
        )
        lost = {"×": np.isinf(loss).mean(), "▲": (np.isfinite(loss) & ~shown).mean()}
        text = "\n".join(f"{mark}{max(share, 0.01):.0%}" for mark, share in lost.items() if share)
        along_top = ax.get_xaxis_transform()
        ax.text(place, 1, text, transform=along_top, ha="center", va="top", fontsize="x-small")
    ax.set_xticks(range(len(labelled)), [style.literal(label) for label in labelled])
    ax.tick_params("x", labelrotation=35, labelrotation_mode="xtick")
    ax.set_xlim(-0.6, len(labelled) - 0.4)
    ax.set_xlabel("a dot for each setting (× diverged, ▲ off the scale)")
    ax.set_ylabel(_score_label(labelled, by))
    return ax


def _by_label(result: Any) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree):
        if len(result.children) == 1:
            return _by_label(next(iter(result.children.values())))
        if any(child.children for child in result.children.values()):
            raise InputError(f"Pick one case of the study, as in study[{next(iter(result))!r}].")
        result = result.children or {result.name: result}
    elif isinstance(result, xr.Dataset):
        result = {result.attrs.get("learner", "learner"): result}
    if not (isinstance(result, Mapping) and result):
        raise InputError(f"Expected the result of a sweep, but got a {type(result).__name__}.")
    return {
        str(label): each.to_dataset() if isinstance(each, xr.DataTree) else each
        for label, each in result.items()
    }


def _by_seed(values: xr.DataArray) -> np.ndarray:
    values = values if "seed" in values.dims else values.expand_dims("seed")
    return values.transpose("seed", ...).values.astype(float)


def _best_along(result: xr.Dataset, name: str, by: By) -> tuple[np.ndarray, ...]:
    numeric = result[name].dtype.kind in "fi"
    result = result.sortby(name) if numeric else result
    numeric = numeric and bool(np.isfinite(result[name]).all())  # ∞ has no place on a scale.
    loss = results.losses(result, by).transpose(name, ...).values.reshape(result.sizes[name], -1)
    values = _by_seed(results.scores(result).transpose(name, ...))
    values = values.reshape(len(values), *loss.shape)[:, np.arange(len(loss)), loss.argmin(1)]
    with np.errstate(all="ignore"):
        centre = values.mean(0) if by == "mean" else np.median(values, 0)
        low, high = interval(values) if by == "mean" else np.quantile(values, [0.25, 0.75], 0)
    x = (
        result[name].values
        if numeric
        else np.array([style.literal(v) for v in result[name].values])
    )
    return x, centre, low, high, np.isinf(loss.min(1))


def _row(row: int, labelled: Mapping[str, Any]) -> float:
    return row * min(0.025, 0.1 / len(labelled))


def _maximise(labelled: dict[str, xr.Dataset]) -> bool:
    return next(iter(labelled.values())).attrs.get("goal") == "max"


def _score_label(labelled: dict[str, xr.Dataset], by: By) -> str:
    attributes = next(iter(labelled.values())).attrs
    score, metric = attributes.get("score", "error"), attributes.get("metric", "<lambda>")
    return style.literal(f"{by} {score}" + f" ({metric})" * (metric not in (score, "<lambda>")))


def _finish(ax: Axes, x: str, labelled: dict[str, xr.Dataset], looks: Any, by: By) -> Axes:
    ax.set_xlabel(style.literal(x))
    ax.set_ylabel(_score_label(labelled, by))
    style.legend(ax, looks, labelled)
    return ax
