"""LSTD on groups of whole episodes: λ by cross-validation, and an interval by the jackknife."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from tdjax.core.moments import System, solve_moments
from tdjax.core.run import run
from tdjax.core.transition import Transition
from tdjax.data.evaluation.encoder import Encoder
from tdjax.data.held_out import return_gram
from tdjax.data.steps import Steps, apply_map
from tdjax.learners.least_squares.batch_lstd import BatchLSTD
from tdjax.learners.variance.moment_lstd import MomentLSTD

Tick = Callable[[int], Any]

LAMS = (0.0, 0.4, 0.7, 0.9, 0.97, 1.0)
_FOLDS = 5
# Ratios are capped in the trace alone. That cuts variance, and where the features can hold the
# value it leaves the answer unchanged.
_OPTIONS: dict[str, Any] = {"weighting": "error", "trace_cap": 2.0}


class Fit(NamedTuple):
    """`start` is the mean features of the starts; `left_out` the value without each group."""

    estimate: Any
    start: np.ndarray
    left_out: np.ndarray
    sizes: np.ndarray
    unvisited: np.ndarray


class Groups:
    """The episodes dealt into groups, whose features are made only while they are needed."""

    def __init__(self, steps: Steps, encoder: Encoder, discount: float) -> None:
        self._steps, self._encoder, self._discount = steps, encoder, discount
        self._starts = steps.starts
        episodes = len(self._starts)
        self.count = min(
            episodes, 100 if encoder.width <= 100 else 30 if encoder.width <= 800 else 10
        )
        self._of_episode = np.random.default_rng(0).permutation(episodes) % self.count
        of_step = np.repeat(self._of_episode, np.diff(self._starts, append=len(steps.rewards)))
        order = np.argsort(of_step, kind="stable")
        self._rows = np.split(order, np.cumsum(np.bincount(of_step))[:-1])

    def transitions(self, group: int) -> Transition:
        steps = Steps(*(field[self._rows[group]] for field in self._steps))
        return steps.transitions(self._encoder, self._discount)

    def starts(self, group: int) -> tuple[np.ndarray, int]:
        """The sum of the features at a group's starts, and how many there are."""
        first = self._steps.observations[self._starts[self._of_episode == group]]
        features = apply_map(self._encoder, first)
        if isinstance(features, np.ndarray):
            return features.sum(0), len(first)
        return np.bincount(features.indices[features.indices >= 0], minlength=features.size), len(
            first
        )


def count_work(groups: Groups, validating: bool) -> int:
    """How many passes over a group, and solves, `cross_validate` and `fit_groups` will tick."""
    return 2 * groups.count + validating * (groups.count + min(_FOLDS, groups.count) * len(LAMS))


def cross_validate(groups: Groups, tick: Tick) -> dict[float, float]:
    """For each λ, the held-out error of the returns over five folds of episodes."""
    folds, systems, grams, steps = min(_FOLDS, groups.count), [], [], 0
    for fold in range(folds):
        states: list[Any] = [None] * len(LAMS)
        gram: Any = 0
        for group in range(fold, groups.count, folds):
            data = groups.transitions(group)
            states = [run(BatchLSTD(lam, **_OPTIONS), data, s) for lam, s in zip(LAMS, states)]
            own, length = return_gram([data])
            gram, steps = gram + own, steps + length
            tick(1)
        systems.append([_on_host(state.orders[0].system) for state in states])
        grams.append(gram)

    def error(index: int) -> float:
        own = [fold[index] for fold in systems]
        fits = [np.append(_solve([_total(own, skip)]).weights, -1) for skip in range(folds)]
        tick(folds)
        return float(np.sqrt(max(0, sum(w @ gram @ w for w, gram in zip(fits, grams))) / steps))

    return {lam: error(index) for index, lam in enumerate(LAMS)}


def fit_groups(groups: Groups, lam: float, tick: Tick) -> Fit:
    learner, firsts, seconds = MomentLSTD(lam, order=2, **_OPTIONS), [], []
    for group in range(groups.count):
        first, second = (
            _on_host(each.system) for each in run(learner, groups.transitions(group)).orders
        )
        firsts.append(first)
        seconds = [_total([*seconds, second])]
        tick(1)
    sums, sizes = map(np.array, zip(*map(groups.starts, range(groups.count))))
    whole = _total(firsts)
    left_out = []
    for group in range(groups.count if groups.count > 1 else 0):
        start = (sums.sum(0) - sums[group]) / (sizes.sum() - sizes[group])
        left_out.append(start @ _solve([_total(firsts, group)]).weights)
        tick(1)
    unvisited = (np.diag(whole.matrix) == 0) & whole.matrix.any(1)
    return Fit(
        _solve([whole, seconds[0]]), sums.sum(0) / sizes.sum(), np.array(left_out), sizes, unvisited
    )


def jackknife_interval(value: float, fit: Fit) -> tuple[float, float] | None:
    from scipy.special import stdtrit

    count = len(fit.left_out)
    if count < 2:
        return None
    margin = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * fit.left_out.var())
    return float(value - margin), float(value + margin)


def _on_host(system: System) -> System:
    return jax.tree.map(np.asarray, system)


def _total(systems: list[System], skip: int | None = None) -> System:
    # Added anew rather than subtracted from the whole, so that what is unseen stays exactly 0.
    kept = [system for index, system in enumerate(systems) if index != skip]
    return jax.tree.map(lambda *parts: sum(parts), *kept)


def _solve(systems: list[System]) -> Any:
    """A feature that is only ever arrived at has no equation, and keeps a weight of 0."""
    visited = (np.diag(systems[0].matrix) != 0)[:, None]
    estimate = solve_moments([each._replace(matrix=each.matrix * visited) for each in systems])
    return jax.tree.map(np.asarray, estimate)
