"""Factors and solves of small matrices, for which a call of LAPACK takes longer than its work.

Each is a loop over the columns. Masks stand in for the triangles, so that every pass has one shape.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, Int

from tdjax.codegen.grammar import Unsupported
from tdjax.codegen.rewrites.keys import for_each

_MOST_ROWS = 20

Matrix = Float[Array, "rows columns"]


def _for_each_matrix(function: Callable[..., Any], matrices: Array, *others: Array) -> Any:
    if not 0 < min(matrices.shape[-2:]) <= max(matrices.shape[-2:]) <= _MOST_ROWS:
        raise Unsupported(
            f"it factors or solves with a matrix of shape {matrices.shape[-2:]}, and only those "
            f"of 1 to {_MOST_ROWS} rows are generated"
        )
    return for_each(function, matrices.shape[:-2])(matrices, *others)


def _positions(matrix: Matrix) -> tuple[Array, Array]:
    """The row and the column of each element."""
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return row, column


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _over_columns(count: int, step: Callable[..., Any], start: Any) -> Any:
    return lax.scan(step, start, lax.iota(jnp.int32, count))


def _cholesky(matrix: Matrix) -> Matrix:
    """It reads the lower triangle. As in JAX, it is all NaN unless that is positive definite."""

    def eliminate(rest: Matrix, j: Array) -> tuple[Matrix, Array]:
        column = _at(rest, j) / jnp.sqrt(_at(_at(rest, j), j))
        return rest - jnp.outer(column, column), column

    factor = _over_columns(len(matrix), eliminate, matrix.T)[1].T
    row, column = _positions(matrix)
    is_definite = ((factor > 0) | (row != column)).all()
    return jnp.where(is_definite, jnp.where(row >= column, factor, 0), jnp.nan)


def _lu(matrix: Matrix) -> list[Array]:
    """Gaussian elimination, which swaps the largest element of each column onto the diagonal."""
    (row, column), rows = _positions(matrix), lax.iota(jnp.int32, len(matrix))

    def eliminate(matrix: Matrix, j: Array) -> tuple[Matrix, Array]:
        pivot = lax.argmax(jnp.where(rows >= j, abs(_at(matrix, j, 1)), -1), 0, jnp.int32)
        top, old = _at(matrix, pivot), _at(matrix, j)
        below = jnp.where(rows == pivot, _at(old, j), _at(matrix, j, 1))
        ratios = (below / jnp.where(_at(top, j) == 0, 1, _at(top, j)))[:, None]
        swapped = jnp.where(row == j, top[None], jnp.where(row == pivot, old[None], matrix))
        reduced = jnp.where(column == j, ratios, swapped - ratios * top[None])
        return jnp.where((row > j) & (column >= j), reduced, swapped), pivot

    factors, pivots = _over_columns(min(matrix.shape), eliminate, matrix)
    return [factors, pivots, _permutation(pivots, len(matrix))]


def _permutation(pivots: Int[Array, " swaps"], size: int) -> Int[Array, " size"]:
    places = lax.iota(jnp.int32, size)

    def swap(order: Array, j: Array) -> tuple[Array, None]:
        pivot = _at(pivots, j)
        swapped = jnp.where(places == pivot, _at(order, j), order)
        return jnp.where(places == j, _at(order, pivot), swapped), None

    return _over_columns(len(pivots), swap, places)[0] if len(pivots) else places


def _triangular_solve(
    matrices: Array,
    sides: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Array:
    """Each unknown, once it is found, is taken out of all the equations."""
    transposed = transpose_a == left_side

    def solve(matrix: Matrix, side: Matrix) -> Matrix:
        columns = matrix if transposed else matrix.T

        def substitute(rest: Matrix, j: Array) -> tuple[Matrix, Array]:
            column = _at(columns, j)
            found = _at(rest, j, axis) / (1 if unit_diagonal else _at(column, j))
            return rest - (jnp.outer(found, column) if axis else jnp.outer(column, found)), found

        # The longer axis goes last, where a single run has its vectors.
        rest = side if left_side else side.T
        axis = int(rest.shape[0] > rest.shape[1])
        places, start = lax.iota(jnp.int32, len(matrix)), rest.T if axis else rest
        solution = lax.scan(substitute, start, places, reverse=lower == transposed)[1]
        return solution if left_side else solution.T

    return _for_each_matrix(solve, matrices, sides)


def _custom_linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any, **_: object) -> Any:
    """Of its four functions, only the one that solves has a part in the value."""
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*constants, *operands[sum(const_lengths) :])


REWRITES: dict[str, Callable[..., Any]] = {
    "cholesky": lambda matrices, **_: _for_each_matrix(_cholesky, matrices),
    "lu": lambda matrices, **_: _for_each_matrix(_lu, matrices),
    "lu_pivots_to_permutation": lambda pivots, *, permutation_size, **_: for_each(
        lambda each: _permutation(each, permutation_size), pivots.shape[:-1]
    )(pivots),
    "triangular_solve": _triangular_solve,
    "custom_linear_solve": _custom_linear_solve,
}
