"""What the returns alone say: Monte Carlo, or per-decision importance sampling."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tdjax.data.steps import Steps
from tdjax.evaluation.episodes import Group, Groups, Interval, around, mean_margin

# A weight is clipped at the exponential of this, so that its square is still finite.
_LARGEST_LOG_WEIGHT = 300
# Below either, intervals that rest on the weights hold the truth far less often than they claim.
_FEWEST_EFFECTIVE, _LEAST_MEAN_WEIGHT = 20, 0.8


class Baseline(NamedTuple):
    """The mean of the episodes' returns, in which each reward has the ratios up to its own step.

    Attributes:
        mean_weight: the mean product of an episode's ratios, whose expectation is 1.
        missing: the mean of γᵀ over episodes, counting those that were cut off at a time T. It is
            the share of the discounted future that the returns lack.
        cut_weights: for each episode that was cut off, what a value of 1 at the cut would add to
            the mean: γᵀ times the episode's ratios, over the number of episodes.
    """

    returns: Float[np.ndarray, " episode"]
    value: float
    interval: Interval | None
    effective_episodes: float
    mean_weight: float
    missing: float
    cut_weights: Float[np.ndarray, " cut"]

    @property
    def has_enough_weight(self) -> bool:
        """Whether the ratios leave enough episodes for an interval. On-policy they always do."""
        fewest = min(_FEWEST_EFFECTIVE, len(self.returns) / 2)
        return self.effective_episodes >= fewest and self.mean_weight >= _LEAST_MEAN_WEIGHT


def baseline(steps: Steps, groups: Groups, discount: float) -> Baseline:
    count = len(groups.starts)
    returns, final = np.zeros((2, count))
    for group in groups:
        logs = log_weights(steps, group)
        rewards = discounted_weights(logs, group.times, discount) * steps.rewards[group.rows]
        returns[group.episodes] = np.add.reduceat(rewards, group.first)
        final[group.episodes] = logs[group.last]
    effective = 0.0
    if final.max() > -np.inf:
        weights = np.exp(final - final.max())  # Equal weights are exactly 1, and count exactly.
        effective = weights.sum() ** 2 / (weights @ weights)
    is_cut = steps.truncated[groups.starts + groups.lengths - 1]
    value = float(returns.mean())
    return Baseline(
        returns=returns,
        value=value,
        interval=around(value, mean_margin(returns)),
        effective_episodes=float(effective),
        mean_weight=float(np.exp(final.clip(max=_LARGEST_LOG_WEIGHT)).mean()),
        missing=float((discount ** groups.lengths[is_cut]).sum() / count),
        cut_weights=discounted_weights(final[is_cut], groups.lengths[is_cut], discount) / count,
    )


def log_weights(steps: Steps, group: Group) -> Float[np.ndarray, " step"]:
    """log W, where W is the product of an episode's ratios up to and including each step."""
    rho = steps.rho[group.rows]
    logs = group.running_sum(np.log(np.where(rho > 0, rho, 1)))
    return np.where(group.running_sum((rho == 0) * 1) > 0, -np.inf, logs)


def discounted_weights(logs: np.ndarray, times: np.ndarray, discount: float) -> np.ndarray:
    """γᵗW, from log W."""
    return np.exp(logs.clip(max=_LARGEST_LOG_WEIGHT)) * discount**times
