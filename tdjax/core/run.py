"""One learner over one stack of transitions."""

import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdjax.core.blocks import BlockLearner
from tdjax.core.checks import is_traced
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.learner import check_learner, checked_step, initial_state
from tdjax.core.precision import cast, float_dtype, full_precision, is_float
from tdjax.core.requirements import check_data
from tdjax.core.sparse import is_sparse
from tdjax.core.transition import Transition, as_given_to, as_stack

# Products want long blocks; the row updates of sparse features want ones that stay in cache.
_BLOCK, _SMALL_BLOCK, _PIECE = 1024, 32, 8192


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
    check_data(learner, stack, whole=False)
    dtype = stack.reward.dtype
    if state is None:
        state = initial_state(learner, stack.features.shape[1], dtype, weights)
    scan = _in_blocks if isinstance(learner, BlockLearner) else _scan
    state = scan(cast(learner, dtype), state, stack)
    _warn_if_not_finite(learner, state)
    return state


def fit(learner: Any, transitions: Transition, state: Any = None, *, weights: Any = None) -> Any:
    """`run`, then `learner.estimate`."""
    if state is None and getattr(learner, "waits_for", None):
        check_data(learner, as_stack(transitions))
    state = run(learner, transitions, state, weights=weights)
    with full_precision():
        return learner.estimate(state)


@eqx.filter_jit
def _scan(learner: Any, state: Any, transitions: Transition) -> Any:
    def step(state: Any, transition: Transition) -> tuple[Any, None]:
        transition = as_given_to(learner, transition, jnp.result_type(transition.reward))
        return checked_step(learner, state, learner.step(state, transition)), None

    with full_precision():
        return lax.scan(step, state, transitions)[0]


def _in_blocks(learner: BlockLearner, state: Any, stack: Any) -> Any:
    """Pieces of one size, so that data of another length compiles nothing new."""
    steps = len(stack.reward)
    size = _BLOCK if steps > _BLOCK // 2 and not is_sparse(stack.features) else _SMALL_BLOCK
    if is_traced((learner, state, stack)):
        size = min(size, steps)
        return _blocks(learner, state, _pad(stack, -steps % size, jnp), steps, size)
    stack, piece = jax.tree.map(np.asarray, stack), _PIECE if steps > _BLOCK else _BLOCK
    for done in range(0, steps, piece):
        length = min(piece, steps - done)
        part = jax.tree.map(operator.itemgetter(slice(done, done + piece)), stack)
        part = _pad(part, piece - length, np) if length < piece else part
        state = _blocks(
            learner, jax.block_until_ready(state), part, np.array(length, np.int32), size
        )
    return state


def _pad(stack: Any, rows: int, library: Any) -> Any:
    def pad(tree: Any, value: int) -> Any:
        widths = [(0, rows), (0, 0)]
        return jax.tree.map(lambda x: library.pad(x, widths[: x.ndim], constant_values=value), tree)

    fill = {"rho": 1} | dict.fromkeys(["features", "next_features"], -is_sparse(stack.features))
    return type(stack)(*(pad(field, fill.get(name, 0)) for name, field in stack._asdict().items()))


@eqx.filter_jit
def _blocks(learner: BlockLearner, state: Any, stack: Any, steps: Any, size: int) -> Any:
    def block(index: Any, state: Any) -> Any:
        done = jnp.int32(index) * size
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, size), stack)
        return learner.step_block(state, rows, jnp.minimum(steps - done, size))

    with full_precision():
        return lax.fori_loop(steps * 0, -(-steps // size), block, state)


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
