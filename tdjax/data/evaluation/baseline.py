"""What the returns alone say: Monte Carlo, or importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from tdjax.data.steps import Steps


class Baseline(NamedTuple):
    """`missing` is the mean of γᵀ over episodes cut off at T: the share of the value unseen."""

    returns: np.ndarray
    value: float
    interval: tuple[float, float] | None
    effective_episodes: float
    missing: float


def baseline(steps: Steps, discount: float) -> Baseline:
    """Each reward is weighted by the ratios up to its own step (per-decision sampling)."""
    starts = steps.starts
    lengths = np.diff(starts, append=len(steps.rewards))

    def running(values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(values)
        return sums - np.repeat(sums[starts] - values[starts], lengths)

    taken = steps.rho > 0
    log_weights = np.where(
        running(~taken * 1) > 0, -np.inf, running(np.log(np.where(taken, steps.rho, 1)))
    )
    discounts = discount ** (running(np.ones(len(taken))) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        returns = np.add.reduceat(
            np.exp(log_weights.clip(max=300)) * discounts * steps.rewards, starts
        )
    ends, count, value = starts + lengths - 1, len(starts), float(returns.mean())
    final = log_weights[ends]
    effective = np.exp(2 * logsumexp(final) - logsumexp(2 * final)) if final.max() > -np.inf else 0  # pyright: ignore[reportOperatorIssue]
    interval = None
    if count > 1:
        margin = float(stdtrit(count - 1, 0.975) * returns.std(ddof=1) / count**0.5)
        interval = value - margin, value + margin
    missing = float(np.mean(discount * discounts[ends] * steps.truncated[ends]))
    return Baseline(returns, value, interval, float(effective), missing)
