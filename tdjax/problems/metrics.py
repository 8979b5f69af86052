"""The named metrics of a finite MDP.

A sweep computes once, outside its loop, whatever does not depend on the estimate. So each metric
is arranged to leave as little as it can for the weights.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tdjax.core.errors import InputError
from tdjax.problems import average, exact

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
    weighted = root[:, None] * mdp.features
    project = _basis(weighted, jnp.linalg.norm(weighted)).T * root
    differences = mdp.features - mdp.discount * moves @ mdp.features
    return _length((project @ differences) @ estimate.weights - project @ rewards)


def average_loss(estimate: Any, mdp: "FiniteMDP") -> Float[Array, ""]:
    """(ω − ω*)² + ‖Π(θ − θ*)‖², the loss of Kim, Cho & Laber.

    θ* fits the differential values. Π drops the directions of θ that move every state's value
    alike, or none at all.
    """
    require(estimate, "average_reward", "average_loss", "AverageTD")
    gain, values = average.gain_and_values(mdp)
    live = jnp.where(mdp.terminal[:, None], 0, 1)
    centred = live * (mdp.features - exact.state_weights(mdp, weighted=False) @ mdp.features)
    directions = _basis(centred.T, jnp.linalg.norm(mdp.features)).T
    miss = directions @ estimate.weights - directions @ exact.project(mdp, values, weighted=False)
    return (estimate.average_reward - gain) ** 2 + miss @ miss


def std_rms(estimate: Any, mdp: "FiniteMDP") -> Float[Array, ""]:
    """The root mean square error of the return's standard deviation, clipped at 0."""
    require(estimate, "std", "std_rms", "VarianceLSTD")
    true = jnp.sqrt(jnp.maximum(mdp.moments().variance, 0))
    shares = exact.state_weights(mdp, weighted=False)
    return _length(jnp.sqrt(shares) * (estimate.std(mdp.features).value - true))


def require(estimate: Any, attribute: str, metric: str, example: str) -> None:
    if not hasattr(estimate, attribute):
        raise InputError(
            f"The metric {metric!r} needs an estimate with .{attribute}. Use a learner such as "
            f"{example}, or another metric."
        )


def _basis(columns: Array, scale: Array) -> Array:
    """Orthonormal columns with the same span, padded with zeros. Rounding is judged by `scale`."""
    basis, sizes, _ = jnp.linalg.svd(columns, full_matrices=False)
    return jnp.where(sizes > scale * max(columns.shape) * jnp.finfo(sizes.dtype).eps, basis, 0)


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


BY_NAME = {
    metric.__name__: metric
    for metric in (rms, weighted_rms, projected_bellman, average_loss, std_rms)
}
