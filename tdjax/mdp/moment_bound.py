"""Propositions 8 and 9 of Tamar, Di Castro & Mannor (2016): the error bound for J and M.

Everything is computed on the visited states, in the coordinates y√q. There the paper's norm ‖y‖_q
is the Euclidean one, and its projections are orthogonal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core.errors import InputError
from tdjax.learners.moments import Columns, column_indices
from tdjax.mdp import exact, exact_moments
from tdjax.mdp.basis import Basis
from tdjax.mdp.model import Model
from tdjax.mdp.stability import spectral_radius

Matrix = Float[np.ndarray, "visited visited"]
# A modulus closer to 1 than this may be a rounded 1, and would give a useless bound in any case.
_LEAST_CONTRACTION = 1e-4


class MomentBound(NamedTuple):
    """How far the TD(0) fixed point z* = (J̃, M̃) can lie from the true moments z = (J, M).

    All distances are in the norm ‖z‖ = α‖z_J‖_J + (1 − α)‖z_M‖_M of the paper's Definition 7.

    Attributes:
        modulus: β < 1. The projected operator ΠT is a β-contraction (Proposition 8).
        weight: α, in (0, 1).
        bound: ‖z − Πz‖ / (1 − β), which `error` cannot exceed (Proposition 9).
        error: ‖z − z*‖.
        value_norm: the matrix F with ‖y‖_J = ‖Fy‖₂, for a vector y over all states.
        moment_norm: the same for ‖y‖_M.
    """

    modulus: float
    weight: float
    bound: float
    error: float
    value_norm: Float[np.ndarray, "visited state"]
    moment_norm: Float[np.ndarray, "visited state"]

    def norm(self, value: Float[ArrayLike, " state"], moment: Float[ArrayLike, " state"]) -> float:
        """The norm of the pair (z_J, z_M)."""
        of_value = np.linalg.norm(self.value_norm @ np.asarray(value))
        of_moment = np.linalg.norm(self.moment_norm @ np.asarray(moment))
        return float(self.weight * of_value + (1 - self.weight) * of_moment)


def moment_bound(
    mdp: Model, value_columns: Columns, moment_columns: Columns
) -> tuple[MomentBound, Bool[Array, ""]]:
    true_moments = np.asarray(exact_moments.moments(mdp, 2).raw, float)
    root = np.sqrt(np.asarray(exact.visits(mdp, mdp.behavior), float))
    to_coordinates = np.diag(root)[root > 0]
    to_states = np.eye(len(root))[:, root > 0] / root[root > 0]
    bases = [
        exact.visited_basis(mdp, column_indices(columns, mdp.num_features))
        for columns in (value_columns, moment_columns)
    ]

    def projection(basis: Basis) -> Matrix:
        columns = to_coordinates @ np.asarray(basis.values)
        return columns @ columns.T

    def operators(order: int, project: Matrix) -> list[Matrix]:
        matrices = exact_moments.bellman_terms(mdp, mdp.rewards, order)[1]
        return [project @ to_coordinates @ np.asarray(each, float) @ to_states for each in matrices]

    # The linear part of ΠT has the blocks γΠ_J P, 2γΠ_M RP and γ²Π_M P.
    project_value, project_moment = map(projection, bases)
    (on_value,), (cross, on_moment) = operators(1, project_value), operators(2, project_moment)
    value_norm, moment_norm = _contracting_norm(on_value), _contracting_norm(on_moment)
    largest = max(
        _operator_norm(value_norm, on_value, value_norm),
        _operator_norm(moment_norm, on_moment, moment_norm),
    )
    # The proof takes any ε with β = β̃ + ε < 1, and α = C / (ε + C). If C = 0, any α will do.
    epsilon, coupling = (1 - largest) / 2, _operator_norm(moment_norm, cross, value_norm)
    weight = coupling / (epsilon + coupling) if coupling > 0 else 0.5

    # z − z* = (z − Πz) + ΠT z − ΠT z*, which is a triangular system for the error.
    true_value, true_moment = true_moments @ to_coordinates.T
    value_residual = true_value - project_value @ true_value
    moment_residual = true_moment - project_moment @ true_moment
    identity = np.eye(len(true_value))
    value_error = np.linalg.solve(identity - on_value, value_residual)
    moment_error = np.linalg.solve(identity - on_moment, moment_residual + cross @ value_error)

    def norm(value: np.ndarray, moment: np.ndarray) -> float:
        lengths = np.linalg.norm(value_norm @ value), np.linalg.norm(moment_norm @ moment)
        return float(weight * lengths[0] + (1 - weight) * lengths[1])

    result = MomentBound(
        modulus=largest + epsilon,
        weight=weight,
        bound=norm(value_residual, moment_residual) / (1 - largest - epsilon),
        error=norm(value_error, moment_error),
        value_norm=value_norm @ to_coordinates,
        moment_norm=moment_norm @ to_coordinates,
    )
    return result, bases[0].doubtful | bases[1].doubtful


def _contracting_norm(operator: Matrix) -> Matrix:
    """A matrix F such that the operator K contracts in the norm ‖Fy‖₂: the norms of Lemma 6.

    That is the q-norm itself if it can be, as it always can on-policy with γ < 1. Otherwise it is
    the root of Σₜ ‖Kᵗy‖², which K shortens by the first term.
    """
    from scipy.linalg import solve_discrete_lyapunov

    identity = np.eye(len(operator))
    if np.linalg.norm(operator, 2) < 1 - _LEAST_CONTRACTION:
        return identity
    if (radius := spectral_radius(operator)) > 1 - 1e-9:
        raise InputError(
            f"The projected Bellman operator has the spectral radius {radius:.3g} here, so it "
            "contracts in no norm, and there is no bound. The paper assumes that the data comes "
            "from the target policy: leave out `behavior`, or bring it closer to `target`. If "
            "episodes almost never end, use a discount below 1."
        )
    return np.linalg.cholesky(solve_discrete_lyapunov(operator.T, identity)).T


def _operator_norm(after: Matrix, operator: Matrix, before: Matrix) -> float:
    """The largest ‖after·Ky‖₂ / ‖before·y‖₂."""
    return float(np.linalg.norm(after @ operator @ np.linalg.inv(before), 2))
