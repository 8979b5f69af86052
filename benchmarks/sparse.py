"""A step of TD(0) on 16 active features, however many there are in all."""

import numpy as np
import tables
from measure import check_agreement, side_by_side

import tdjax as td

SIZES = (10**3, 10**4, 10**5)


def main(options):
    steps = 100 if options.quick else 10**6
    rng = np.random.default_rng(0)
    active, reward = rng.integers(0, SIZES[0], (steps + 1, 16), np.int32), rng.random(steps)

    def fit(size):
        # The same features are active at every size, spread evenly over the weights.
        apart = size // SIZES[0]
        seen = [td.Sparse(rows * apart, size) for rows in (active[:-1], active[1:])]
        data = td.Transition(seen[0], reward, seen[1], 0.9)
        return lambda: np.asarray(td.fit(td.TD(alpha=0.001), data).weights)[::apart]

    tables.heading(f"Sparse features: td.fit of TD(0), {steps:,} steps, 16 active")
    tables.columns("Features", "ns per update")
    runs = side_by_side(*((fit(size), steps) for size in SIZES))
    for size, run in zip(SIZES, runs):
        check_agreement(f"{size} sparse features", run.output, runs[0].output)
        tables.row(size, run.nanoseconds)
