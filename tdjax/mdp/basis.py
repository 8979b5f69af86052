"""A basis for the values that features can represent, in any units and on states however rare.

A matrix such as ΦᵀDΦ squares the features' condition number, and rounds rare states away. In this
basis it is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import qr, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from tdjax.mdp.chains import with_derivative_of
from tdjax.numerics.linear import ridge_limit
from tdjax.numerics.precision import precise_jit

# Dependent features differ from an exact combination by at most this many roundings.
_ROUNDINGS = 10
# A direction that is left out must be this much smaller than those kept, or the rank is in doubt.
_GAP = 1e-4


class _Span(NamedTuple):
    """Which features are independent, and the directions of θ that change no value.

    Attributes:
        columns: the features on the states that count, less a constant if that does not count.
        independent: a largest set of independent columns.
        null: a direction for each of the other columns, and zeros for these.
        doubtful: true if a column that counts as dependent may well not be.
    """

    columns: Float[Array, "state feature"]
    independent: Bool[Array, " feature"]
    null: Float[Array, "feature feature"]
    doubtful: Bool[Array, ""]

    def shortest(self, weights: Float[Array, "feature ..."]) -> Float[Array, "feature ..."]:
        """The weights of least norm that give the same values."""
        padding = jnp.diag(self.independent).astype(self.null.dtype)
        triangle = jnp.linalg.qr(jnp.vstack([self.null, padding]), mode="r")
        # Unlike the factor Q, these columns keep the digits of a feature with small weights.
        directions = solve_triangular(triangle, self.null.T, trans=1)
        return weights - directions.T @ (directions @ weights)


class Basis(NamedTuple):
    """Columns Ψ = Φ·`weights` with ΨᵀDΨ = I, padded with columns of zeros.

    Attributes:
        values: Ψ, which is 0 on the states that D leaves out.
        coordinates: ΨᵀD, which projects values on the basis.
        weights: the θ of least norm for each column.
        shortest: Π, which removes the directions of θ that change no value.
        used: false for the padding.
        doubtful: true if rounding may have decided the span.
    """

    values: Float[Array, "state feature"]
    coordinates: Float[Array, "feature state"]
    weights: Float[Array, "feature feature"]
    shortest: Float[Array, "feature feature"]
    used: Bool[Array, " feature"]
    doubtful: Bool[Array, ""]

    @precise_jit
    def solve(
        self, matrix: Float[Array, "feature feature"], vector: Float[Array, " feature"]
    ) -> tuple[Float[Array, " feature"], Bool[Array, ""]]:
        """The coordinates that solve a system in this basis, and whether they are in doubt."""
        # In the units of the values, a rare state's equation is as large as any other. The
        # condition number may be huge all the same, so it must not decide what counts as singular.
        sizes = _or_one(jnp.abs(lax.stop_gradient(self.values)).max(0))
        scaled = sizes[:, None] / sizes[None] * matrix + jnp.diag(~self.used).astype(matrix.dtype)
        solution = jnp.linalg.solve(scaled, sizes * vector) / sizes
        singular = ~jnp.isfinite(solution).all()
        solution = jnp.where(singular, ridge_limit(matrix, vector).value, solution)
        return solution, self.doubtful | singular


def rarest_share(shares: Float[Array, " state"]) -> float:
    """The least share of a state that is clear of underflow."""
    return 1e3 * float(jnp.finfo(shares.dtype).tiny)


def _span(
    features: Float[Array, "state feature"],
    shares: Float[Array, " state"],
    up_to_constant: Bool[ArrayLike, ""],
) -> _Span:
    """The span on the states with a share, however small."""
    rounding, (states, width) = float(jnp.finfo(features.dtype).eps), features.shape
    noise = 4 * max(states, width) ** 0.5 * float(jnp.finfo(shares.dtype).eps)
    counted = shares[:, None] > 0
    features = jnp.where(counted, features, 0).astype(shares.dtype)
    origin = jnp.where(up_to_constant, features[shares.argmax()], 0)[None]
    columns = jnp.where(counted, features - origin, 0)

    # Scaling makes the rounding errors of all rows and columns alike.
    sizes = lax.stop_gradient(jnp.where(counted, jnp.abs(features) + jnp.abs(origin), 0))
    units = _or_one(sizes.max(0, keepdims=True))
    rows = _or_one((sizes / units).max(1, keepdims=True))
    units *= _or_one(jnp.linalg.norm(sizes / units / rows, axis=0, keepdims=True))
    scaled = jnp.pad(columns / units / rows, ((0, max(0, width - states)), (0, 0)))

    factor, triangle, order = qr(lax.stop_gradient(scaled), mode="economic", pivoting=True)
    pivots = jnp.abs(jnp.diag(triangle))
    kept = lax.cummin(pivots) > _ROUNDINGS * rounding + noise
    harmless = noise + jnp.minimum(rounding, _GAP * jnp.where(kept, pivots, 1).min())

    # Write each dependent column as a combination of the others.
    identity = jnp.eye(width, dtype=shares.dtype)
    triangle = with_derivative_of(factor.T @ scaled[:, order], triangle)
    leading = jnp.where(kept[:, None] & kept[None], triangle, identity)
    parts = jnp.linalg.solve(leading, jnp.where(kept[:, None] & ~kept[None], triangle, 0))
    parts = with_derivative_of(parts, jnp.where(jnp.abs(parts) > rounding + noise, parts, 0))
    place = jnp.argsort(order)
    null = jnp.where(kept[None], 0, identity - parts)[place][:, place] * (units / units.T)
    return _Span(columns, kept[place], null, (~kept & (pivots > harmless)).any())


@precise_jit
def basis_of(
    features: Float[Array, "state feature"],
    shares: Float[Array, " state"],
    up_to_constant: Bool[ArrayLike, ""],
) -> Basis:
    """A basis for D = diag(`shares`). With `up_to_constant`, a constant counts as no value.

    The dtype of `shares` is the one to compute in. That of `features` says how they were rounded.
    """
    span = _span(features, shares, up_to_constant)
    root = jnp.sqrt(lax.stop_gradient(shares))[:, None]
    columns = jnp.where(span.independent[None], span.columns, 0)
    values, weights, leaders = _echelon(lax.stop_gradient(columns), root)
    values, used = with_derivative_of(columns @ weights, values), values.any(0)

    gram = (shares[:, None] * values).T @ values + jnp.diag(~used).astype(values.dtype)
    triangle = jnp.linalg.cholesky(gram)
    both = solve_triangular(triangle, jnp.vstack([values, weights]).T, lower=True).T
    values, weights = both[: len(values)], both[len(values) :]
    underflowed = (used & (shares[leaders] <= rarest_share(shares))).any()
    doubtful = span.doubtful | underflowed | (used.sum() < span.independent.sum())
    shortest = span.shortest(jnp.eye(len(weights), dtype=weights.dtype))
    return Basis(values, values.T * shares[None], span.shortest(weights), shortest, used, doubtful)


def scaled_svd(
    columns: Float[Array, "state feature"], source: Float[Array, "state feature"]
) -> tuple[
    Float[Array, "state basis"], Float[Array, "feature basis"], Float[Array, "feature basis"]
]:
    """A quick stand-in for `basis_of`, which loses the directions that only very rare states show.

    It gives orthonormal columns with the same span, their weights, and vectors that span the rows.
    All are padded with zeros. `source` holds the numbers whose rounding is in `columns`.
    """
    units = _or_one(jnp.linalg.norm(lax.stop_gradient(source), axis=0))[:, None]
    left, sizes, right = jnp.linalg.svd(columns / units.T, full_matrices=False)
    eps = float(jnp.finfo(sizes.dtype).eps)
    kept = (sizes > (_ROUNDINGS + 4 * max(columns.shape) ** 0.5) * eps)[None]
    # A feature that plays no part must get no rounding error either: its units would magnify it.
    right = jnp.where(kept & (jnp.abs(right.T) > eps), right.T, 0)
    return jnp.where(kept, left, 0), right / units / _or_one(sizes)[None], right * units


def _echelon(
    columns: Float[Array, "state feature"], root: Float[Array, "state 1"]
) -> tuple[Float[Array, "state feature"], Float[Array, "feature feature"], Int[Array, " feature"]]:
    """Gaussian elimination of the columns, with complete pivoting on root·columns.

    Each new column is led by one state, in which the later ones are exactly 0. So a column that
    belongs to rare states has no rounding errors in common ones, where they would outweigh it.
    The results are the new columns, their weights and their leading states.
    """
    states, width = columns.shape
    eps = jnp.finfo(columns.dtype).eps

    def eliminate(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        sizes = jnp.abs(left[:states]) * root
        column = sizes.max(0).argmax()
        leader = sizes[:, column].argmax()
        found = sizes[leader, column] > 0
        unit = jnp.where(found, left[:, column] / jnp.where(found, left[leader, column], 1), 0)
        rest = left - jnp.outer(unit, left[leader])
        rest = jnp.where(jnp.abs(rest) > 4 * eps * jnp.abs(left), rest, 0)
        return rest, (unit / _or_one(root[leader]), leader)

    start = jnp.vstack([columns, jnp.eye(width, dtype=columns.dtype)])
    both, leaders = lax.scan(eliminate, start, length=width)[1]
    return both.T[:states], both.T[states:], leaders


def _or_one(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, 1)
