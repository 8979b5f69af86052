"""Actor-critic: the step sizes that work on the pendulum, and the frontier of mean and variance."""

import runpy

import numpy as np
from common import panels, run

import tdjax as td
from tdjax.study.config import find

# Hanging still earns −0.61 a step, random torques about −0.35, and staying upright 0.
BALANCED = -0.05
QUICK = {"steps": 60, "seeds": 2}
QUICK_GRID = {"grid.alpha": [1e-3, 0.01], "grid.beta": [0.01, 0.1], "report.choose_on": 1}


def study_of(name, out, overwrite, changes):
    if changes:
        return td.run_study(name, changes=changes)
    return td.run_study(name, out / name, overwrite=overwrite)


def pendulum(study):
    figure, axes = panels(1, 2)
    for ax, (critic, result) in zip(axes, study["pendulum"].children.items()):
        balanced = (result["reward"] > BALANCED).mean("seed").transpose("alpha", "beta")
        diverged = result["diverged"].mean("seed").transpose("alpha", "beta")
        works = balanced >= 0.9
        print(f"{critic}: {int(works.sum())} of {works.size} settings balance on 90% of the seeds")
        for key, other in (("beta", "alpha"), ("alpha", "beta")):
            print(f"  {key}:", works[key].values[works.any(other).values])
        print(f"  best mean reward {float(result['reward'].mean('seed').max()):.4f}")
        image = ax.imshow(balanced, origin="lower", vmin=0, vmax=1, cmap="Blues", aspect="auto")
        ax.plot(*np.nonzero(diverged.values > 0.5)[::-1], "x", color="grey")
        for axis, key in ((ax.xaxis, "beta"), (ax.yaxis, "alpha")):
            axis.set_ticks(range(result.sizes[key]), [f"{x:g}" for x in result[key].values])
        ax.set(title=f"The {critic} critic", xlabel="critic's β", ylabel="actor's α")
        ax.grid(False)
    figure.colorbar(image, label="share of seeds that balance (×: most diverge)")
    return figure


def frontier(study):
    slope = runpy.run_path(str(find("mean_variance").with_name("investor.py")))["SLOPE"]
    result = study["investor/ActorCritic"].to_dataset()
    penalty = result["variance_penalty"]
    table = result[["mean", "std", "efficiency"]].mean("seed")
    table = table.assign(best_mean=slope**2 / (2 * penalty), best_std=slope / (2 * penalty))
    print(table.to_dataframe().round(3).to_string())

    figure, ax = panels(1, 1)
    ends = np.array([0, 1.05 * float(table["best_std"].max())])
    ax.plot(ends, slope * ends, color="grey", linewidth=1, label="the exact frontier")
    ax.plot(table["best_std"], table["best_mean"], "k+", markersize=9, label="the best for each μ")
    stds, means = (result[name].values.ravel() for name in ("std", "mean"))
    ax.plot(stds, means, ".", markersize=3, alpha=0.5, label="learned, a dot for each seed")
    for row in (table.isel(variance_penalty=n) for n in range(0, len(penalty), 2)):
        place, text = (row["best_std"], row["best_mean"]), f"μ = {float(row[penalty.name]):g}"
        ax.annotate(text, place, (-8, 6), textcoords="offset points", ha="right")
    ax.set(xlabel="standard deviation of the return", ylabel="mean return")
    ax.legend(loc="lower right")
    return figure


def main(out, quick, overwrite):
    changes = QUICK | QUICK_GRID if quick else None
    yield "_pendulum", pendulum(study_of("actor_critic_pendulum", out, overwrite, changes))
    yield "_frontier", frontier(study_of("mean_variance", out, overwrite, quick and QUICK))


if __name__ == "__main__":
    run(main, __doc__, "agents")
