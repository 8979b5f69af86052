"""What td.sweep means, as plain loops over settings, seeds and steps. It does not import tdjax.

A learner is a class with `weights` and `step`. A source is a function of (learner, seed, setting)
that yields the steps of one run. It is given the learner because in control the learner acts.
Where a metric or a record reads a state, it gets a copy of the learner.
"""

import copy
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
    interest: float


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


class EmphaticTD(TD):
    def __init__(self, weights, lam, alpha):
        super().__init__(weights, lam, alpha)
        self.inherited = 0.0

    def step(self, t):
        follow_on = self.inherited + t.interest
        emphasis = self.lam * t.interest + (1 - self.lam) * follow_on
        error = t.reward + (t.discount * t.next_features - t.features) @ self.weights
        self.trace = self.decay * self.trace + emphasis * t.features
        self.weights = self.weights + self.alpha * t.rho * error * self.trace
        carried = 0 if t.last else t.discount * t.rho
        self.decay, self.inherited = carried * self.lam, carried * follow_on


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


class Jittered:
    """TD(0) whose step size is scaled by the next of the random numbers in `noise`."""

    def __init__(self, weights, noise, alpha):
        self.weights, self.noise, self.alpha = weights, noise, alpha

    def step(self, t):
        error = t.reward + (t.discount * t.next_features - t.features) @ self.weights
        self.weights = self.weights + self.alpha * self.noise[0] * error * t.features
        self.noise = self.noise[1:]


class Passing:
    """A wrapper that changes nothing. `make` gives the inner learner from its first weights."""

    def __init__(self, make, weights, noise):
        self.inner = make(weights)

    def step(self, t):
        self.inner.step(t)

    @property
    def weights(self):
        return self.inner.weights


class RandomStart(Passing):
    def __init__(self, make, weights, noise):
        self.inner = make(weights + noise[0] * np.sin(np.arange(len(weights))))


class Centering(Passing):
    mean = 0.0

    def step(self, t):
        self.inner.step(t._replace(reward=t.reward - self.mean))
        self.mean += 0.1 * (t.reward - self.mean)


class Peeking(Passing):
    def step(self, t):
        self.inner.step(t._replace(reward=t.reward - 0.1 * t.features @ self.inner.weights))


class Shrinking(Passing):
    def step(self, t):
        self.inner.step(t)
        self.inner.weights = self.weights * np.where(np.arange(len(self.weights)) == 2, 0.9, 1)


class Averaging:
    def __init__(self, make, weights, noise):
        self.inner, self.weights = make(weights), weights

    def step(self, t):
        self.inner.step(t)
        self.weights = (self.weights + self.inner.weights) / 2


def fixed_policy(draws, move, features, *, policy, behavior, discount, limit):
    """The steps of a simulation from state 0. `draws` yields one uniform number at a time."""
    state, length = 0, 0
    for draw in draws:
        action = np.searchsorted(np.cumsum(behavior), draw)
        (reached, reward, terminated, interest), length = move(state, action), length + 1
        ended, rho = bool(terminated or length == limit), policy[action] / behavior[action]
        here, there = features(state), features(reached)
        yield Step(here, reward, there, 0 if terminated else discount, rho, ended, ended, interest)
        state, length = (0, 0) if ended else (reached, length)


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
        (reached, reward, terminated, interest), length = move(state, action), length + 1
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
        yield Step(here, reward, there, 0 if terminated else discount, 1, last, ended, interest)


def return_errors(history, looks_ahead):
    """What each of the (prediction, step) pairs of a run is charged.

    Without looking ahead, that is the growth of the sum of all the squared errors so far, in which
    the latest prediction stands in for the rest of its episode.
    """

    def errors(count, rest):
        found = []
        for value, step in reversed(history[:count]):
            rest = step.reward + (0 if step.ends_episode else step.discount * rest)
            found.insert(0, (value - rest) ** 2)
        return found

    if looks_ahead:
        return errors(len(history), 0)
    totals = [
        sum(errors(n + 1, 0) if step.ends_episode or n + 1 == len(history) else errors(n, value))
        for n, (value, step) in enumerate(history)
    ]
    return np.diff(totals, prepend=0)


def moments_of(learner, steps, length, episode_limit):
    """What can be scored at the start and after each step, or each episode if there is a limit."""
    now = {"reward": 0.0, "recent": 0.0, "return": np.nan, "length": np.nan, "ended": False}
    state, total, duration = copy.deepcopy(learner), 0.0, 0
    moments = [now | {"step": SimpleNamespace(number=0, state=state)}]
    moments[0]["history"] = history = []
    for number, step in enumerate(steps, 1):
        history.append((step.features @ learner.weights, step))
        learner.step(step)
        before, state = state, copy.deepcopy(learner)
        total, duration = total + step.reward, duration + 1
        now |= {"reward": step.reward, "ended": step.ends_episode}
        now["recent"] += (step.reward - now["recent"]) / min(number, 200)
        now["step"] = SimpleNamespace(number=number, before=before, transition=step, state=state)
        if step.ends_episode:
            now["return"], now["length"], total, duration = total, duration, 0.0, 0
        if episode_limit is None or step.ends_episode:
            moments.append(dict(now))
        if len(moments) > length or duration == episode_limit:
            return moments
    raise AssertionError("The source ran out of steps.")


def one_run(
    learner, steps, setting, *, length, episode_limit, window, curve, binned, metrics, records, acts
):
    """`metrics` maps a name to its goal, and to a function of (estimate, setting, step) or None.

    `records` maps a name to a function of the step. `acts` says whether the learner does.
    """
    moments, by_episodes = moments_of(learner, steps, length, episode_limit), bool(episode_limit)
    if "return_error" in metrics:
        errors = return_errors(moments[0]["history"], not acts)
        for earlier, moment in itertools.pairwise(moments):
            moment["return_error"] = np.mean(errors[earlier["step"].number : moment["step"].number])
    if not isinstance(window, tuple):
        window = (length - max(1, round((window or 0) * length)) + 1, length)
    inside = moments[window[0] : window[1] + 1]
    found = {"weights": learner.weights, "diverged": not (abs(learner.weights) < 1e20).all()}
    if by_episodes:
        found["unfinished"] = len(moments) <= length
    elif {"return", "length"} & {*metrics}:
        found["unfinished"] = not any(each["ended"] for each in inside)

    # The moments behind each point of the curve. A point that was never reached has none.
    bins = [
        moments[previous + 1 if binned and point else point : point + 1] * (point < len(moments))
        for previous, point in zip((0, *curve), curve)
    ]

    def score(name, moment, smoothed):
        if function := metrics[name][1]:
            weights = moment["step"].state.weights
            return function(
                SimpleNamespace(weights=weights, value=weights.dot), setting, moment["step"]
            )
        if name == "reward" and by_episodes:
            return moment["return"] / moment["length"]
        return moment["recent" if name == "reward" and smoothed else name]

    def mean_score(name, moments, only_ends, smoothed=False):
        scores = [score(name, each, smoothed) for each in moments if each["ended"] or not only_ends]
        return np.mean(scores) if scores else np.nan

    for name, (goal, _) in metrics.items():
        worst, per_episode = -np.inf if goal == "max" else np.inf, name in ("return", "length")
        void = found["diverged"] or ((by_episodes or per_episode) and found["unfinished"])
        found[name] = worst if void else mean_score(name, inside, per_episode)
        points = [mean_score(name, each, per_episode and binned, not binned) for each in bins]
        found[f"{name}_curve"] = np.where(np.isfinite(points), points, worst)
    for name, read in records.items():
        points = [np.mean([read(x["step"]) for x in each], 0) if each else np.nan for each in bins]
        found[name] = np.array(np.broadcast_arrays(*points))
    return found


def slow_sweep(make, settings, source, seeds, weights, **scoring):
    """For each setting and each seed, the variables of its run."""
    runs = {}
    for (number, setting), seed in itertools.product(enumerate(settings), seeds):
        learner = make(weights, setting, seed)
        with np.errstate(all="ignore"):
            runs[number, seed] = one_run(
                learner, source(learner, seed, setting), setting, **scoring
            )
    return runs
