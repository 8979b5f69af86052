"""Linear systems that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from tdjax.core.precision import precise_jit

# Features that are exactly dependent leave a residual of a few roundings.
_HARMLESS_ROUNDINGS = 10


class Solution(NamedTuple):
    """`condition` is in the 1-norm, over the directions counted in `rank`, after balancing.

    `unsolved` says that the directions left out were needed to meet the equations.
    """

    value: Float[Array, " feature"]
    rank: Int[Array, ""]
    condition: Float[Array, ""]
    unsolved: Bool[Array, ""]


@precise_jit
def least_norm(
    matrix: Float[Array, "feature feature"], vector: Float[Array, " feature"]
) -> Solution:
    """The solution of least norm.

    Rank is judged after balancing the rows and columns, so a feature's units do not decide it.
    """
    scale = _balance(lax.stop_gradient(matrix))
    solver, rank, condition = _invert(lax.stop_gradient(matrix), scale)
    # One step of refinement gains accuracy, and carries the derivative.
    guess = lax.stop_gradient(solver @ vector)
    value = guess + solver @ (vector - matrix @ guess)
    residual = (scale * jnp.abs(vector - matrix @ value)).max()
    size = (scale * (jnp.abs(vector) + jnp.abs(matrix) @ jnp.abs(value))).max()
    unmet = residual > _HARMLESS_ROUNDINGS * jnp.finfo(matrix.dtype).eps * size
    return Solution(value, rank, condition, unmet & (rank < len(matrix)))


# A batch goes one by one: each then pays only for its own branch, and jaxlib's batched LAPACK
# calls, two of which can deadlock its thread pool, are never made.
@sequential_vmap
def _invert(matrix: Array, scale: Array) -> tuple[Array, Array, Array]:
    balanced = scale[:, None] * matrix * scale[None]
    limit = 1 / (max(100, len(matrix)) * jnp.finfo(matrix.dtype).eps)

    # Features never seen are the usual cause of singularity, and need no SVD.
    seen = (balanced != 0).any(0) | (balanced != 0).any(1)
    inverse = jnp.linalg.inv(balanced + jnp.diag((~seen).astype(matrix.dtype)))
    inverse = jnp.where(seen[:, None], inverse, 0)

    def condition(inverse: Array) -> Array:
        return jnp.abs(balanced).sum(0).max() * jnp.abs(inverse).sum(0).max()

    def regular() -> tuple[Array, Array, Array]:
        return scale[:, None] * inverse * scale[None], seen.sum(dtype=jnp.int32), condition(inverse)

    def singular() -> tuple[Array, Array, Array]:
        left, sizes, right = jnp.linalg.svd(balanced)
        kept = sizes * limit > sizes[0]
        pseudo = (right.T * jnp.where(kept, 1 / sizes, 0)[None]) @ left.T
        # Balancing changed the norm, so remove what the answer holds of the true null space.
        null = jnp.linalg.qr(scale[:, None] * right[::-1].T)[0]
        null = jnp.where(kept[None, ::-1], 0, null)
        solver = scale[:, None] * pseudo * scale[None]
        return solver - null @ (null.T @ solver), kept.sum(dtype=jnp.int32), condition(pseudo)

    return lax.cond(condition(inverse) < limit, regular, singular)


def _balance(matrix: Array) -> Float[Array, " feature"]:
    """Ruiz's scaling: s with the largest entry in each row and column of sAs near 1."""
    sizes = jnp.maximum(jnp.abs(matrix), jnp.abs(matrix.T))

    def improve(_: int, scale: Array) -> Array:
        largest = scale * (sizes * scale[None]).max(1)
        return scale / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    return lax.fori_loop(0, 10, improve, jnp.ones_like(sizes[0]))
