"""One learner over one stack of transitions."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from tdjax.core.checks import is_traced
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.learner import check_learner, checked_step, initial_state
from tdjax.core.on_policy import check_ratios
from tdjax.core.precision import cast, float_dtype, full_precision, is_float
from tdjax.core.transition import Transition, as_stack


def run(learner: Any, transitions: Transition, state: Any = None, *, weights: Any = None) -> Any:
    """Scan `learner.step` over the leading axis of `transitions`, and return the last state.

    Args:
        learner: anything that keeps the `Learner` contract.
        transitions: a stack. A fresh run computes in the precision of its features.
        state: a state to continue from, in its own precision.
        weights: a warm start for a fresh run.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.eye(2), [0, 1], np.eye(2, k=1), discount=[0.9, 0])
    >>> [round(x, 2) for x in td.run(td.TD(lam=1, alpha=0.1), episode).weights.tolist()]
    [0.09, 0.1]
    """
    check_learner(learner)
    if state is not None and weights is not None:
        raise InputError("Give state= to continue a run or weights= to start one, not both.")
    floats = [leaf for leaf in jax.tree.leaves(state) if is_float(leaf)]
    stack = as_stack(transitions, dtype=float_dtype(floats[0]) if floats else None)
    check_ratios(learner, stack.rho)
    dtype = stack.features.dtype
    if state is None:
        state = initial_state(learner, stack.features.shape[1], dtype, weights)
    state = _scan(cast(learner, dtype), state, stack)
    _warn_if_not_finite(learner, state)
    return state


def fit(learner: Any, transitions: Transition, state: Any = None, *, weights: Any = None) -> Any:
    """`run`, then `learner.estimate`."""
    state = run(learner, transitions, state, weights=weights)
    with full_precision():
        return learner.estimate(state)


@eqx.filter_jit
def _scan(learner: Any, state: Any, transitions: Transition) -> Any:
    def step(state: Any, transition: Transition) -> tuple[Any, None]:
        return checked_step(learner, state, learner.step(state, transition)), None

    with full_precision():
        return lax.scan(step, state, transitions)[0]


def _warn_if_not_finite(learner: Any, state: Any) -> None:
    if is_traced(state):
        return
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state) if is_float(leaf)):
        warnings.warn(
            f"{type(learner).__name__} diverged: its state holds NaN or infinity. Try a smaller "
            "step size or lam, or smaller features.",
            TdjaxWarning,
            stacklevel=3,
        )
