"""Least-squares policy iteration."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.learner import predict
from tdjax.core.run import fit
from tdjax.core.sparse import Sparse, is_sparse
from tdjax.core.transition import Transition, as_stack, refuse_rows
from tdjax.learners.least_squares.batch_lstd import BatchLSTD


class GreedyPolicy(eqx.Module):
    """Linear action values, and whether the iteration that found them had settled."""

    weights: Float[Array, "action feature"]
    converged: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def values(self, features: Any) -> Float[Array, "*states action"]:
        return jnp.stack([predict(features, weights) for weights in self.weights], -1)

    def action(self, features: Any) -> Int[Array, "*states"]:
        return self.values(features).argmax(-1)


def lspi(
    transitions: Transition,
    actions: Int[ArrayLike, " step"],
    num_actions: int,
    *,
    ridge: float = 0.0,
    iterations: int = 30,
    tolerance: float = 1e-3,
) -> GreedyPolicy:
    """Evaluate the greedy policy by LSTD(0) on φ(s) ⊗ onehot(a), and repeat until it settles.

    Source: Lagoudakis & Parr (2003). The data may come from any policies, and needs no ratios.
    The loop runs in Python, so this is not for use inside `jit`.

    Args:
        transitions: steps with the features of states.
        actions: the action taken at each step, from 0.
        num_actions: how many there are.
        ridge: as in `BatchLSTD`.
        iterations: the most to take.
        tolerance: it has settled once no more than this share of the next actions changes.

    >>> import numpy as np, tdjax as td
    >>> bandit = td.Transition(np.ones((2, 1)), [0, 1], np.ones((2, 1)), discount=0.5)
    >>> int(td.lspi(bandit, [0, 1], num_actions=2).action([1]))
    1
    """
    data, actions = as_stack(transitions), np.asarray(actions)
    num_actions = check_count("num_actions", num_actions)
    check_range("actions", actions, 0, num_actions - 1)
    if actions.shape != data.reward.shape or np.any(actions % 1):
        raise InputError(f"actions must be one whole number a step, {len(data.reward)} in all.")
    refuse_rows("rho", data.rho, data.rho != 1, "LSPI takes no ratios: leave rho out.")
    taken = _in_blocks(data.features, actions.astype(int), num_actions)
    greedy, policy = np.zeros(len(actions), int), None
    for iteration in range(1, check_count("iterations", iterations) + 1):
        following = _in_blocks(data.next_features, greedy, num_actions)
        estimate = fit(
            BatchLSTD(ridge=ridge), data._replace(features=taken, next_features=following)
        )
        policy = GreedyPolicy(estimate.weights.reshape(num_actions, -1), True, iteration)
        before, greedy = greedy, np.where(data.discount > 0, policy.action(data.next_features), 0)
        if np.mean(before != greedy) <= tolerance:
            return policy
    assert policy is not None
    warnings.warn(
        f"LSPI had not settled after {iterations} iterations; with approximation it can cycle. "
        "Allow more, raise the tolerance, or change the features.",
        TdjaxWarning,
        stacklevel=2,
    )
    return GreedyPolicy(policy.weights, False, iterations)


def _in_blocks(features: Any, actions: np.ndarray, num_actions: int) -> Any:
    steps, width = features.shape
    if is_sparse(features):
        indices = np.where(features.indices < 0, -1, features.indices + width * actions[:, None])
        return Sparse(indices, num_actions * width, features.values)
    blocks = np.zeros((steps, num_actions, width), features.dtype)
    blocks[np.arange(steps), actions] = features
    return blocks.reshape(steps, -1)
