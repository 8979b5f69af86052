"""Online prediction: the coverage of the intervals of td.Averaged, and trace conditioning."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import run

import tdjax as td

LENGTHS, RUNS = [10_000, 100_000, 1_000_000], 400
SCHEDULES = [{"scale": 100, "power": 0.8}, {"scale": 30, "power": 0.6}]
QUICK = {"only": ["presence", "ObGD"], "steps": 400, "seeds": 3, "report.choose_on": 1}
PROBLEMS = [
    ("Boyan chain, exact features", td.BoyanChain),
    ("Random walk, exact features", td.RandomWalk),
    (
        "Random walk, off-policy, inexact features",
        lambda: td.RandomWalk("dependent", right=0.6, behavior_right=0.5),
    ),
    ("Garnet, inexact features", lambda: td.Garnet(30, 2, 2, 8)),
]


def covers(values_of):
    """A metric: the share of the states whose 95% interval holds their value."""

    def share(estimate, mdp):
        (low, high), values = estimate.interval(mdp.features), values_of(mdp)
        return jnp.mean(1.0 * ((low <= values) & (values <= high)), where=~mdp.terminal)

    return share


def coverage(problem, schedules, steps, runs):
    """A row for each schedule."""

    def make(scale, power):
        inner = td.TD(alpha=td.Harmonic(0.5, scale, power), weighting="error")
        return td.Averaged(inner, burn_in=steps // 5, intervals=True)

    metrics = {
        "fixed point": covers(lambda mdp: mdp.features @ mdp.fixed_point()),
        "true values": covers(lambda mdp: mdp.values()),
    }
    result = td.sweep(make, schedules, problem, seeds=runs, steps=steps, metric=metrics)
    return result[list(metrics)].mean("seed").to_dataframe()


def coverage_table(precisions, problems, schedules, lengths, runs):
    rows = []
    for precision in precisions:
        with jax.enable_x64(precision == "float64"):
            for (name, make), steps in itertools.product(problems, lengths):
                found = coverage(make(), schedules, steps, runs)
                rows.append(found.assign(problem=name, precision=precision, steps=steps))
    return pd.concat(rows)


def main(out, quick, overwrite):
    if quick:
        table = coverage_table(["float64"], PROBLEMS[:1], SCHEDULES[:1], [500], 4)
    else:
        table = coverage_table(["float32", "float64"], PROBLEMS, SCHEDULES, LENGTHS, RUNS)
    table.to_csv(out / "coverage.csv", index=False)
    print(
        table.pivot(index=["power", "scale", "problem", "precision"], columns="steps")
        .round(3)
        .to_string()
    )

    if quick:
        study = td.run_study("conditioning", changes=QUICK)
    else:
        study = td.run_study("conditioning", out / "conditioning", overwrite=overwrite)
    yield "_conditioning", np.ravel(td.plot.curves(study))[0].figure


if __name__ == "__main__":
    run(main, __doc__, "online")
