"""The named metrics of a finite MDP.

A sweep computes whatever does not depend on the estimate once, outside its loop. So each metric
does as much as it can before it touches the weights. If an estimate defines its own `value`, the
metric calls that for every state instead.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, is_linear, values_of
from tdjax.learners.average.base import AverageEstimate
from tdjax.learners.moments import MomentEstimate
from tdjax.mdp import average, exact, exact_moments, gauges
from tdjax.mdp.accuracy import checked, precisely
from tdjax.mdp.basis import basis_of, scaled_svd
from tdjax.mdp.model import Model
from tdjax.numerics.precision import like
from tdjax.tracing.tracers import is_traced


def rms(estimate: Estimate, mdp: Model) -> Float[Array, ""]:
    """The root mean square error of the values, over the states that are not terminal."""
    return _value_error(estimate, mdp, weighted=False)


def weighted_rms(estimate: Estimate, mdp: Model) -> Float[Array, ""]:
    """The root mean square error, weighted by the behaviour's stationary distribution."""
    return _value_error(estimate, mdp, weighted=True)


def projected_bellman(estimate: Estimate, mdp: Model) -> Float[Array, ""]:
    """‖Π(R + γPΦθ − Φθ)‖ in the behaviour's weighting: the root of the one-step MSPBE."""
    on_values, on_weights, target = checked(
        "The projected Bellman error",
        lambda mdp, terms: gauges.of_values(mdp, _length(terms[2])),
        _projected_terms,
        mdp,
    )
    if not _weights_suffice(estimate, mdp):
        return _length(on_values @ _values(estimate, mdp) - target)
    return _length(on_weights @ estimate.weights - target)


def _projected_terms(mdp: Model) -> tuple[tuple[Array, Array, Array], Bool[ArrayLike, ""]]:
    """ΨᵀD(I − γP), ΨᵀD(I − γP)Φ and ΨᵀDR, for a basis with ΨᵀDΨ = I."""
    if is_traced(mdp):
        root = jnp.sqrt(exact.stationary(mdp))[:, None]
        weighted = root * mdp.features
        project, doubtful = (root * scaled_svd(weighted, weighted)[0]).T, False
    else:
        basis = exact.visited_basis(mdp)
        project, doubtful = basis.coordinates, basis.doubtful
    moves, rewards = exact.chain(mdp)
    difference = moves.difference(mdp.discount)
    on_weights = project @ (difference @ like(mdp.features, rewards))
    return (project @ difference, on_weights, project @ rewards), doubtful


def average_loss(estimate: AverageEstimate, mdp: Model) -> Float[Array, ""]:
    """(ω − ω*)² + ‖Π(θ − θ*)‖², the loss of Kim, Cho & Laber.

    θ* fits the differential values. Π removes the directions of θ that add the same constant,
    or nothing, to every value. For an estimate with its own `value`, θ fits those values up to a
    constant.
    """
    require(estimate, "average_reward", "average_loss", "AverageTD")
    gain, best, shortest, fit = checked(
        "The average loss",
        lambda mdp, terms: gauges.of_weights(mdp, terms[1]),
        _quick_average_terms if is_traced(mdp) else _average_terms,
        mdp,
    )
    if _weights_suffice(estimate, mdp):
        difference = shortest @ estimate.weights - best
    else:
        difference = fit @ _values(estimate, mdp) - best
    return (estimate.average_reward - gain) ** 2 + difference @ difference


def _average_terms(mdp: Model) -> tuple[tuple[Array, Array, Array, Array], Bool[Array, ""]]:
    """ω*, Πθ*, Π, and the matrix that takes values to the Πθ that fits them up to a constant."""
    gain, values = average.gain_and_values(mdp)
    uniform = exact.state_weights(mdp, weighted=False)
    centred = basis_of(mdp.features, uniform, np.True_)
    best, doubtful = exact.project(values, exact.uniform_basis(mdp))
    # Ψ spans the values up to a constant. Less its mean, it is orthogonal to the constants too.
    mean = uniform @ centred.values
    coordinates = centred.coordinates - jnp.outer(mean, uniform)
    gram = jnp.eye(len(mean), dtype=mean.dtype) - jnp.outer(mean, mean)
    fit = centred.weights @ jnp.linalg.solve(gram, coordinates)
    return (gain, centred.shortest @ best, centred.shortest, fit), doubtful | centred.doubtful


def _quick_average_terms(mdp: Model) -> tuple[tuple[Array, Array, Array, Array], bool]:
    """The same, with Π in orthonormal coordinates."""
    gain, values = average.quick_gain_and_values(mdp)
    features = jnp.where(mdp.terminal[:, None], 0, mdp.features)
    centred = features - (exact.state_weights(mdp, weighted=False) @ features)[None]
    basis, weights, rows = scaled_svd(jnp.where(mdp.terminal[:, None], 0, centred), features)
    shortest = jnp.where(rows.any(0)[None], jnp.linalg.qr(rows)[0], 0).T
    fit = shortest @ weights @ basis.T
    basis, weights, _ = scaled_svd(features, features)
    return (gain, shortest @ (weights @ (values @ basis)), shortest, fit), False


def std_rms(estimate: MomentEstimate, mdp: Model) -> Float[Array, ""]:
    """The root mean square error of the return's standard deviation, clipped at 0."""
    require(estimate, "std", "std_rms", "VarianceLSTD")
    true = jnp.sqrt(jnp.maximum(precisely(exact_moments.moments, mdp, 2).variance, 0))
    uniform = exact.state_weights(mdp, weighted=False)
    found = estimate.std(mdp.features)
    deviations = jnp.asarray(getattr(found, "value", found))  # An array, or a `Deviation`.
    if deviations.shape != true.shape:
        raise InputError(
            f"{type(estimate).__name__}.std returned the shape {deviations.shape}. Return one "
            f"number for each state: {true.shape}."
        )
    return _length(jnp.sqrt(uniform) * (deviations - true))


def require(estimate: Estimate, attribute: str, metric: str, example: str) -> None:
    if not hasattr(estimate, attribute):
        raise InputError(
            f"The metric {metric!r} needs an estimate with .{attribute}. Use a learner such as "
            f"{example}, or another metric."
        )


def _weights_suffice(estimate: Estimate, mdp: Model) -> bool:
    return is_linear(estimate) and estimate.weights.shape == (mdp.num_features,)


def _values(estimate: Estimate, mdp: Model) -> Float[Array, " state"]:
    return jnp.where(mdp.terminal, 0, values_of(estimate, mdp.features))


def _value_error(estimate: Estimate, mdp: Model, weighted: bool) -> Float[Array, ""]:
    true = precisely(exact.values, mdp)
    root = precisely(lambda mdp: jnp.sqrt(exact.state_weights(mdp, weighted)), mdp)
    if not _weights_suffice(estimate, mdp):
        return _length(root * (_values(estimate, mdp) - true))
    # ‖Φθ − V‖ is unchanged if [Φ V] is replaced by its triangular factor, which has fewer rows.
    rows = root[:, None] * jnp.column_stack([mdp.features, true])
    size = mdp.num_features
    if len(rows) <= size + 1:
        return _length(rows[:, :-1] @ estimate.weights - rows[:, -1])
    rows = jnp.linalg.qr(rows, mode="r")
    squares = rows[-1, -1] ** 2
    # Three bands of rows skip most of the zeros below the diagonal.
    for top, bottom in itertools.pairwise(sorted({size * band // 3 for band in range(4)})):
        errors = rows[top:bottom, top:-1] @ estimate.weights[top:] - rows[top:bottom, -1]
        squares += errors @ errors
    return jnp.sqrt(squares)


def _length(vector: Array) -> Float[Array, ""]:
    return jnp.sqrt(vector @ vector)


BY_NAME = {
    metric.__name__: metric
    for metric in (rms, weighted_rms, projected_bellman, average_loss, std_rms)
}
