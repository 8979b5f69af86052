"""The named metrics of a finite MDP.

A sweep computes once, outside its loop, whatever does not depend on the estimate. So each metric
is arranged to leave as little as it can for the weights.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tdjax.problems import exact

if TYPE_CHECKING:
    from tdjax.problems.finite import FiniteMDP


def rms(estimate: Any, mdp: "FiniteMDP") -> Float[Array, ""]:
    """The root mean square error of the values, over the states that are not terminal."""
    return _value_error(estimate, mdp, weighted=False)


def weighted_rms(estimate: Any, mdp: "FiniteMDP") -> Float[Array, ""]:
    """The same, with each state weighted by the behaviour's time in it."""
    return _value_error(estimate, mdp, weighted=True)


def projected_bellman(estimate: Any, mdp: "FiniteMDP") -> Float[Array, ""]:
    """‖Π(R + γPΦθ − Φθ)‖ in the behaviour's weighting: the root of the one-step MSPBE."""
    moves, rewards = exact.chain(mdp)
    root = jnp.sqrt(exact.stationary(mdp))
    basis, sizes, _ = jnp.linalg.svd(root[:, None] * mdp.features, full_matrices=False)
    spanned = sizes > sizes[0] * max(mdp.features.shape) * jnp.finfo(mdp.dtype).eps
    project = jnp.where(spanned, basis, 0).T * root
    differences = mdp.features - mdp.discount * moves @ mdp.features
    return _length((project @ differences) @ estimate.weights - project @ rewards)


def _value_error(estimate: Any, mdp: "FiniteMDP", weighted: bool) -> Float[Array, ""]:
    if estimate.weights.shape != (mdp.num_features,):
        errors = estimate.value(mdp.features) - exact.values(mdp)
        return _length(jnp.sqrt(exact.state_weights(mdp, weighted)) * errors)
    # ‖[Φ V](θ, −1)‖ is the same for the triangular factor of [Φ V], which has few rows.
    rows = jnp.column_stack([mdp.features, exact.values(mdp)])
    rows = jnp.sqrt(exact.state_weights(mdp, weighted))[:, None] * rows
    if rows.shape[0] > rows.shape[1]:
        rows = jnp.linalg.qr(rows, mode="r")
    return _length(rows[:, :-1] @ estimate.weights - rows[:, -1])


def _length(vector: Array) -> Float[Array, ""]:
    return jnp.sqrt(vector @ vector)


BY_NAME = {metric.__name__: metric for metric in (rms, weighted_rms, projected_bellman)}
