"""What td.sweep means, as plain loops over settings, seeds and steps. It does not import tdjax.

A learner is a class with `weights` and `step`. A source is a function of (learner, seed, setting)
that yields the steps of one run. It is given the learner because in control the learner acts.
"""

import itertools
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    features: np.ndarray
    reward: float
    next_features: np.ndarray
    discount: float
    rho: float
    last: bool  # The trace ends here.
    ends_episode: bool


class TD:
    def __init__(self, weights, lam, alpha, weighting="target", replacing=False):
        self.weights, self.trace, self.decay = weights, 0 * weights, 0.0
        self.lam, self.alpha, self.weighting, self.replacing = lam, alpha, weighting, replacing

    def step(self, t):
        own = t.rho if self.weighting == "error" else 1
        error = t.rho * (t.reward + t.discount * t.next_features @ self.weights)
        error -= own * t.features @ self.weights
        old = self.decay * self.trace
        replaced = np.where(abs(old) > abs(t.features), old, t.features)
        self.trace = replaced if self.replacing else old + t.features
        self.weights = self.weights + self.alpha * error * self.trace
        self.decay = 0 if t.last else t.discount * self.lam * t.rho


class TrueOnlineTD:
    def __init__(self, weights, lam, alpha):
        self.weights, self.trace, self.decay, self.old_value = weights, 0 * weights, 0.0, 0.0
        self.lam, self.alpha = lam, alpha

    def step(self, t):
        value, next_value = t.features @ self.weights, t.next_features @ self.weights
        error, change = t.reward + t.discount * next_value - value, value - self.old_value
        overlap = self.decay * self.trace @ t.features
        self.trace = self.decay * self.trace + self.alpha * (1 - overlap) * t.features
        self.weights = (
            self.weights + (error + change) * self.trace - self.alpha * change * t.features
        )
        self.old_value, self.decay = next_value, 0 if t.last else t.discount * self.lam


class BatchLSTD:
    def __init__(self, weights, lam, ridge):
        self.matrix, self.vector = ridge * np.eye(len(weights)), ridge * weights
        self.trace, self.decay, self.lam = 0 * weights, 0.0, lam

    def step(self, t):
        self.trace = self.decay * self.trace + t.features
        self.matrix += np.outer(self.trace, t.features - t.discount * t.rho * t.next_features)
        self.vector = self.vector + t.rho * t.reward * self.trace
        self.decay = 0 if t.last else t.discount * self.lam * t.rho

    @property
    def weights(self):
        return np.linalg.solve(self.matrix, self.vector)


class WithTarget:
    """TD(0) that bootstraps from a copy of its weights, which it renews every `period` steps."""

    def __init__(self, weights, period, alpha):
        self.weights, self.target, self.count = weights, weights, 0
        self.period, self.alpha = period, alpha

    def step(self, t):
        error = t.reward + t.discount * t.next_features @ self.target - t.features @ self.weights
        self.weights, self.count = self.weights + self.alpha * error * t.features, self.count + 1
        if self.count % self.period == 0:
            self.target = self.weights


def epsilon_greedy(learner, draws, move, features, actions, *, target, epsilon, discount, limit):
    """The steps of control from state 0. `draws` yields two uniform numbers at a time."""

    def with_action(state, action):
        return np.kron(np.eye(actions)[action], features(state))

    def choose(state, explore, draw):
        values = np.array([with_action(state, each) @ learner.weights for each in range(actions)])
        best = np.flatnonzero(values == values.max())
        best = best if len(best) else [0]  # The run has diverged.
        return int(actions * draw) if explore < epsilon else best[int(draw * len(best))], best

    state, length, action = 0, 0, choose(0, *next(draws))[0]
    for pair in draws:
        (reached, reward, terminated), length = move(state, action), length + 1
        following, best = choose(reached, *pair)
        greedy = np.isin(range(actions), best) / len(best)
        policy = {
            "sampled": np.eye(actions)[following],
            "expected": (1 - epsilon) * greedy + epsilon / actions,
            "greedy": np.eye(actions)[
                following if following in best else best[int(pair[1] * len(best))]
            ],
        }[target]
        ended = bool(terminated or length == limit)
        last = ended or (target == "greedy" and following not in best)
        here, there = with_action(state, action), np.kron(policy, features(reached))
        state, length, action = (
            (0, 0, choose(0, *pair)[0]) if ended else (reached, length, following)
        )
        yield Step(here, reward, there, 0 if terminated else discount, 1, last, ended)


def moments_of(learner, steps, length, episode_limit):
    """What can be scored at the start and after each step, or each episode if there is a limit."""
    now = {"reward": 0.0, "recent": 0.0, "return": np.nan, "length": np.nan, "ended": False}
    moments, total, duration = [now | {"weights": learner.weights}], 0.0, 0
    for number, step in enumerate(steps, 1):
        learner.step(step)
        total, duration = total + step.reward, duration + 1
        now |= {"reward": step.reward, "ended": step.ends_episode}
        now["recent"] += (step.reward - now["recent"]) / min(number, 200)
        if step.ends_episode:
            now["return"], now["length"], total, duration = total, duration, 0.0, 0
        if episode_limit is None or step.ends_episode:
            moments.append(now | {"weights": learner.weights})
        if len(moments) > length or duration == episode_limit:
            return moments
    raise AssertionError("The source ran out of steps.")


def one_run(learner, steps, setting, *, length, episode_limit, window, curve, metrics):
    """`metrics` maps a name to its goal, and to a function of (estimate, setting) or None."""
    moments, by_episodes = moments_of(learner, steps, length, episode_limit), bool(episode_limit)
    if not isinstance(window, tuple):
        window = (length - max(1, round((window or 0) * length)) + 1, length)
    inside = moments[window[0] : window[1] + 1]
    found = {"weights": learner.weights, "diverged": not (abs(learner.weights) < 1e20).all()}
    if by_episodes:
        found["unfinished"] = len(moments) <= length
    elif {"return", "length"} & {*metrics}:
        found["unfinished"] = not any(each["ended"] for each in inside)

    def score(name, moment, on_curve=False):
        if function := metrics[name][1]:
            return function(SimpleNamespace(weights=moment["weights"]), setting)
        if name == "reward" and by_episodes:
            return moment["return"] / moment["length"]
        return moment["recent" if name == "reward" and on_curve else name]

    for name, (goal, _) in metrics.items():
        worst, per_episode = -np.inf if goal == "max" else np.inf, name in ("return", "length")
        void = found["diverged"] or ((by_episodes or per_episode) and found["unfinished"])
        scores = [score(name, each) for each in inside if each["ended"] or not per_episode]
        found[name] = worst if void else np.mean(scores)
        points = [score(name, moments[x], True) if x < len(moments) else np.nan for x in curve]
        found[f"{name}_curve"] = np.where(np.isfinite(points), points, worst)
    return found


def slow_sweep(make, settings, source, seeds, weights, **scoring):
    """For each setting and each seed, the variables of its run."""
    runs = {}
    for (number, setting), seed in itertools.product(enumerate(settings), seeds):
        learner = make(weights, setting)
        with np.errstate(all="ignore"):
            runs[number, seed] = one_run(
                learner, source(learner, seed, setting), setting, **scoring
            )
    return runs
