"""Figures 1 to 7 of Kim, Cho & Laber (2025)."""

import matplotlib.pyplot as plt
from common import run

import tdjax as td

SHOWN_STEP_SIZE = {"constant": 1.0, "decaying": 1.5}
RATIOS = [0.01, 0.05, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1, 1.25, 1.5]


def at(case, **setting):
    return {label: result.to_dataset().sel(setting) for label, result in case.children.items()}


def panels(rows=1):
    return plt.subplots(rows, 2, figsize=(14, 4.5 * rows), layout="constrained")


def robustness(results, beta0, axes, title):
    td.plot.sensitivity(results, "beta0", axes[0], reach=1e4).set_title(title)
    shown = {label: result.sel(beta0=beta0) for label, result in results.items()}
    td.plot.curves(shown, axes[1]).set_title(f"learning at beta0 = {beta0}")


def evaluation_figures(studies):
    figure, axes = panels()
    standard = {"standard": at(studies["mrp"]["constant"])["standard"]}
    robustness(standard, 1.8, axes, "random reward process, constant step size")
    yield 1, figure
    for number, schedule in ((2, "constant"), (5, "decaying")):
        figure, axes = panels()
        title = f"random reward process, {schedule} step size"
        robustness(at(studies["mrp"][schedule]), SHOWN_STEP_SIZE[schedule], axes, title)
        yield number, figure
    for number, schedule in ((3, "decaying"), (6, "constant")):
        figure, axes = panels(2)
        for row, name in zip(axes, ("boyan", "boyan_unscaled")):
            title = f"Boyan chain, {schedule} step size, features {'not ' * ('un' in name)}rescaled"
            robustness(at(studies[name][schedule]), SHOWN_STEP_SIZE[schedule], row, title)
        yield number, figure


def control_figure(studies):
    figure, axes = panels(2)
    for column, (name, study) in zip(axes.T, studies.items()):
        td.plot.sensitivity(study[name], "beta0", column[0]).set_title(f"{name}: last 5,000 steps")
        td.plot.curves(at(study[name], beta0=600), column[1]).set_title("learning at beta0 = 600")
    return figure


def main(out, quick, overwrite):
    def study(config, folder=None, **changes):
        small = {"seeds": 2, "steps": 20, "only": ["standard", "implicit"]} if quick else {}
        folder = None if quick or folder is None else out / folder
        return td.run_study(
            f"implicit_{config}", folder, changes=changes | small, overwrite=overwrite
        )

    unscaled = {f"cases.{case}.problem.rescale": False for case in SHOWN_STEP_SIZE}
    studies = {
        "mrp": study("mrp", "mrp"),
        "boyan": study("boyan", "boyan"),
        "boyan_unscaled": study("boyan", **unscaled),
    }
    yield from evaluation_figures(studies)

    figure, axes = panels()
    for ax, name in zip(axes, ("mrp", "boyan")):
        swept = study(name, **{"grid.beta0": [1.0], "grid.ratio": RATIOS})
        td.plot.sensitivity(swept["decaying"], "ratio", ax).set_title(f"{name}, decaying from 1")
    yield 7, figure
    yield 4, control_figure({name: study(name, name) for name in ("access_control", "pendulum")})


if __name__ == "__main__":
    run(main, __doc__, "implicit")
