"""Which learner needs the least tuning? Each is tuned for every problem, and once for all."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import run

import tdjax as td

ON_POLICY = ["walk", "boyan", "garnet"]
OFF_POLICY = ["walk_off", "collision", "garnet_off"]
GROUPS = {
    "On-policy problems": ON_POLICY,
    "On-policy problems, and one that drifts": [*ON_POLICY, "boyan_drifting"],
    "On- and off-policy problems": ON_POLICY + OFF_POLICY,
    "Average-reward problems": ["process_average", "boyan_average"],
}
QUICK = {
    "only": [*ON_POLICY, "boyan_drifting", "TD"],
    "steps": 500,
    "seeds": 4,
    "report.choose_on": 2,
}


class Choice(NamedTuple):
    """A setting, and its errors on the seeds that did not choose it."""

    setting: dict[str, xr.DataArray]
    errors: xr.DataArray


def geometric_mean(errors, over):
    return np.exp(np.log(errors).mean(over))


def choose(errors, choose_on, shared_by):
    """The best setting on the first seeds. One setting serves along the dimensions `shared_by`."""
    keys = [name for name in errors.dims if name not in ("problem", "spread", "seed")]
    choosing, reported = (
        errors.isel(seed=slice(choose_on)),
        errors.isel(seed=slice(choose_on, None)),
    )
    best = geometric_mean(choosing.mean("seed"), shared_by).argmin(keys)
    return Choice({key: errors[key][best[key]] for key in keys}, reported.isel(best))


def choices_of(study, cases, learner):
    errors = xr.concat(
        [study[case][learner]["error"].astype(float) for case in cases],
        pd.Index(cases, name="problem"),
    )
    choose_on = len(study[cases[0]][learner].attrs["choosing_seeds"])
    return {
        "tuned": choose(errors, choose_on, shared_by=[]),
        "shared": choose(errors, choose_on, shared_by=["problem", "spread"]),
        "tuned, scaled only": choose(errors.sel(spread=[1]), choose_on, shared_by=[]),
        "shared, scaled only": choose(errors.sel(spread=[1]), choose_on, ["problem", "spread"]),
    }


def overall_error(errors):
    """The geometric mean over problems, and its 95% interval from resampling the seeds."""
    values = errors.transpose("seed", ...).values.reshape(errors.sizes["seed"], -1)
    draws = np.random.default_rng(0).integers(len(values), size=(2000, len(values)))
    resampled = np.exp(np.log(values[draws].mean(1)).mean(1))
    low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")
    return {"error": np.exp(np.log(values.mean(0)).mean()), "ci_low": low, "ci_high": high}


def tables(study):
    """A table of each group of problems as a whole, and one of every single problem."""
    overall, by_problem = [], []
    for group, cases in GROUPS.items():
        learners = [list(study[case]) if case in study else [] for case in cases]
        for learner in (x for x in learners[0] if all(x in each for each in learners)):
            for name, (setting, errors) in choices_of(study, cases, learner).items():
                row = {"group": group, "learner": learner, "choice": name}
                shared = " ".join(f"{k}={v.item():.4g}" for k, v in setting.items() if not v.ndim)
                diverged = np.isinf(errors)
                extras = {"diverged": int(diverged.sum()), "setting": shared}
                overall.append(row | overall_error(errors) | extras)
                each = xr.Dataset({"error": errors.mean("seed"), "diverged": diverged.sum("seed")})
                by_problem.append(each.to_dataframe().reset_index().assign(**row))
    first = ["group", "learner", "choice", "problem", "spread", "error", "diverged"]
    return pd.DataFrame(overall), pd.concat(by_problem).set_index(first).reset_index()


def draw_group(ax, rows):
    errors = rows.pivot(index="learner", columns="choice").sort_values(("error", "shared"))
    places = np.arange(len(errors))
    tuned, shared = (errors["error", choice] for choice in ("tuned", "shared"))
    ax.hlines(places, tuned, shared, color="0.85", linewidth=5)
    labels = {"tuned": "tuned for each problem", "shared": "one setting for all problems"}
    for (choice, label), marker in zip(labels.items(), "os"):
        middle, low, high = (errors[x, choice] for x in ("error", "ci_low", "ci_high"))
        middle = middle.replace(np.inf, np.nan)
        ax.errorbar(middle, places, xerr=[middle - low, high - middle], fmt=marker, label=label)
    for place, error, count in zip(places, tuned, errors["diverged", "shared"]):
        if count:
            note = f"   diverged runs with one setting: {count}"
            ax.text(error, place, note, verticalalignment="center")
    ax.set_yticks(places, errors.index)
    ax.set_ylim(len(places) - 0.4, -0.6)
    ax.grid(axis="x", alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)


def figure_of(overall):
    groups = dict(list(overall.groupby("group", sort=False)))
    heights = [rows["learner"].nunique() for rows in groups.values()]
    figure = plt.figure(figsize=(8, 2 + 0.25 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(groups), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for ax, (group, rows) in zip(axes, groups.items()):
        draw_group(ax, rows)
        ax.set_title(group, loc="left")
        ax.tick_params(labelbottom=True)
    axes[0].legend(loc="upper right")
    axes[-1].set_xlabel("error as a share of the error at zero weights (geometric mean)")
    return figure


def main(out, quick, overwrite):
    if quick:
        study = td.run_study("tuning", changes=QUICK)
    else:
        study = td.run_study("tuning", out, overwrite=overwrite)
    overall, by_problem = tables(study)
    overall.to_csv(out / "overall.csv", index=False)
    by_problem.to_csv(out / "by_problem.csv", index=False)
    print(overall.round(3).to_string(index=False))
    yield 1, figure_of(overall)


if __name__ == "__main__":
    run(main, __doc__, "tuning")
