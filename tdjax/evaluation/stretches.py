"""The interval of a log that is one long episode, by a jackknife over stretches of it."""

import copy

import numpy as np

from tdjax.data.steps import Steps
from tdjax.evaluation.basis import values
from tdjax.evaluation.dense_fit import fit_dense
from tdjax.evaluation.episodes import Groups, jackknife_margin
from tdjax.evaluation.sparse_fit import TabularSystem
from tdjax.evaluation.state_values import ValueFunction

_FEWEST, _MOST = 10, 30
# A stretch lasts this many times 1 / (1 − γ) steps, so that its returns hardly reach the next.
_HORIZONS = 3


def count_stretches(steps: Steps, discount: float) -> int:
    """Return 0 for a log with several episodes, or with one that is too short."""
    count = min(int(len(steps.rewards) * (1 - discount) / _HORIZONS), _MOST)
    return count if count >= _FEWEST and len(steps.starts) == 1 else 0


def margin_by_stretches(fitted: ValueFunction, count: int) -> float | None:
    basis = copy.copy(fitted.basis)
    cuts = basis.steps.truncated.copy()
    cuts[np.arange(1, count) * len(cuts) // count] = True
    basis.steps = basis.steps._replace(truncated=cuts)
    groups = Groups(basis.steps, basis.width)
    if basis.encoder.base < 0:
        fit = TabularSystem(basis, groups).fit(fitted.lam, lambda _: None)
    else:
        fit = fit_dense(basis, groups, fitted.lam, lambda _: None)
    return jackknife_margin(values(basis.state_features, np.zeros(1, int), fit.left_out.T)[0])
