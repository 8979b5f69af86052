"""Many signals from one stream: td.Horde beside a user's own vmap, and beside one signal."""

import jax
import numpy as np
import tables
from cases import use_precision
from measure import check_agreement, side_by_side

import tdjax as td

SIZES = np.array([0.001, 0.003, 0.01, 0.03], np.float32)


def signals_of(steps, features, signals):
    rng = np.random.default_rng(0)
    visited = (rng.random((steps + 1, features)) < 0.1).astype(np.float32)
    rewards = visited[1:] @ rng.normal(0, 0.1, (features, signals)).astype(np.float32)
    return td.Transition(visited[:-1], rewards, visited[1:], 0.9)


def of_td(data):
    def own(alpha, reward):
        return td.fit(td.TD(0.9, alpha=alpha), data._replace(reward=reward)).weights

    def horde(alpha):
        return td.Horde(td.TD(0.9, alpha=alpha))

    mapped = jax.jit(jax.vmap(jax.vmap(own, (None, 0)), (0, None)))
    signals = np.ascontiguousarray(data.reward.T)
    return (
        lambda: td.sweep(horde, {"alpha": SIZES}, data, progress=False)["weights"].values,
        lambda: mapped(SIZES, signals),
    )


def of_lstd(data):
    first = data._replace(reward=np.ascontiguousarray(data.reward[:, 0]))
    return (
        lambda: td.fit(td.Horde(td.BatchLSTD()), data).weights[0],
        lambda: td.fit(td.BatchLSTD(), first).weights,
    )


def main(options):
    use_precision("float32")
    tables.heading("A Horde of 64 signals on 128 features")
    tables.columns("Work", "Steps", "Horde, ms", "Rival, ms", "Ratio")
    works = {"A sweep of TD, and one's own vmap": of_td, "BatchLSTD, and one signal": of_lstd}
    for steps in [100] if options.quick else [10_000, 100_000]:
        data = signals_of(steps, *(8, 2) if options.quick else (128, 64))
        for name, calls in works.items():
            ours, theirs = side_by_side(
                *((call, 1) for call in calls(data)), rounds=1 if options.quick else 15
            )
            check_agreement(name, ours.output, theirs.output)
            times = 1e3 * ours.seconds, 1e3 * theirs.seconds
            tables.row(name, steps, *times, ours.seconds / theirs.seconds)
