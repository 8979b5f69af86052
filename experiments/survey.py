"""Tables 3 to 6 and Figures 1 to 5 of Geist & Scherrer (2014)."""

import matplotlib.pyplot as plt
from common import run

import tdjax as td

PROBLEMS = {
    "small_on": td.Garnet(30, 2, 2, 8),
    "big_on": td.Garnet(100, 4, 3, 20),
    "small_off": td.Garnet(30, 2, 2, 8, off_policy=True),
    "big_off": td.Garnet(100, 4, 3, 20, off_policy=True),
}


def learner(name, lam, alpha0=None, alpha_c=None, beta0=None, beta_c=None):
    sizes = {}
    if alpha0 is not None:
        sizes["alpha"] = td.Harmonic(alpha0, alpha_c)
    if beta0 is not None:
        sizes["beta"] = td.Harmonic(beta0, beta_c, power=2 / 3)
    return getattr(td, name)(lam=lam, **sizes)


def learning_curves(case, tables, seeds, steps):
    """Each learner at its best setting of the tables, on problems that the tables did not see."""
    return {
        name: td.sweep(
            lambda name=name, **setting: learner(name, **setting),
            {key: [value] for key, value in td.best(result).items()},
            PROBLEMS[case],
            seeds=range(30, 30 + seeds),
            steps=steps,
            curve="log",
        )
        for name, result in tables.children.items()
    }


def main(out, quick, overwrite):
    changes = {"only": ["small_on", "LSTD", "TD"], "seeds": 2, "steps": 100} if quick else {}
    study = td.run_study("survey_tables", out, changes=changes, overwrite=overwrite)
    print(td.summary(study))

    figure, axes = plt.subplots(2, 2, figsize=(13, 8), layout="constrained")
    for ax, (case, tables) in zip(axes.flat, study.children.items()):
        td.plot.sensitivity(tables, "lam", ax).set_title(case)
    yield 1, figure

    for number, (case, tables) in enumerate(study.children.items(), 2):
        curves = learning_curves(case, tables, *((2, 100) if quick else (100, 100_000)))
        figure, axes = plt.subplots(1, 3, figsize=(18, 4.5), layout="constrained")
        td.plot.curves(curves, axes[0], band=None).set_title(f"{case}: mean")
        deviations = {
            name: result.assign(curve=result["curve"].std("seed", skipna=False))
            for name, result in curves.items()
        }
        td.plot.curves(deviations, axes[1], band=None)
        axes[1].set(title="standard deviation", ylabel="standard deviation of the error")
        td.plot.curves(curves, axes[2], by="median", band=None).set_title("median")
        yield number, figure


if __name__ == "__main__":
    run(main, __doc__, "survey")
