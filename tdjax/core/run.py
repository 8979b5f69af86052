"""One learner over one stack of transitions."""

import warnings
from typing import Any

import jax
import numpy as np

from tdjax.core.checks import is_traced
from tdjax.core.contract import check_learner, checked_step, initial_state
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.interrupts import interruptible
from tdjax.core.learner import Estimate
from tdjax.core.precision import cast, float_dtype, full_precision, is_float
from tdjax.core.requirements import check_data
from tdjax.core.scans import scan
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import is_traceless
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
    return _run(learner, transitions, state, weights, whole=False)


def fit(learner: Any, transitions: Transition, state: Any = None, *, weights: Any = None) -> Any:
    """`run`, then `learner.estimate`.

    >>> import tdjax as td
    >>> mdp = td.RandomWalk()
    >>> bool(mdp.score(td.fit(td.LSTD(lam=0.5), mdp.sample(20_000))) < 0.02)
    True
    """
    state = _run(learner, transitions, state, weights, whole=state is None)
    with full_precision():
        return learner.estimate(state)


def _run(learner: Any, transitions: Transition, state: Any, weights: Any, whole: bool) -> Any:
    check_learner(learner)
    if state is not None and weights is not None:
        raise InputError("Give state= to continue a run or weights= to start one, not both.")
    if isinstance(state, Estimate):
        raise InputError(
            "An estimate cannot be continued. Keep the state that td.run returns, or start anew "
            "from weights=estimate.weights."
        )
    floats = [leaf for leaf in jax.tree.leaves(state) if is_float(leaf)]
    stack = as_stack(transitions, dtype=float_dtype(floats[0]) if floats else None)
    check_data(learner, stack, whole)
    dtype = stack.reward.dtype
    if state is None:
        state = initial_state(learner, stack.features.shape[1], dtype, weights)
    traceless = is_sparse(stack.features) and is_traceless(learner)
    with interruptible():
        state = scan(cast(learner, dtype), checked_step(learner, state, state), stack, traceless)
    _warn_if_not_finite(learner, state)
    return state


def _warn_if_not_finite(learner: Any, state: Any) -> None:
    if is_traced(state):
        return
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state) if is_float(leaf)):
        warnings.warn(
            f"{type(learner).__name__} diverged: its state holds NaN or infinity. Try a smaller "
            "step size or lam, or smaller features.",
            TdjaxWarning,
            stacklevel=4,
        )
