"""Vectors that hold several rows end to end, such as a row of weights for each action."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tdjax.core.learner import Estimate
from tdjax.core.sparse import Features, Sparse
from tdjax.numerics.precision import precision_of


def row_values(estimate: Estimate, features: Features, rows: int) -> Float[Array, "*states row"]:
    """The product of the features with each row of a linear estimate's weights."""
    dtype = precision_of(estimate)
    if not isinstance(features, Sparse):
        return jnp.asarray(features, dtype) @ estimate.weights.reshape(rows, -1).T
    features = features.astype(dtype)
    linear = estimate if isinstance(estimate, Estimate) else Estimate(estimate.weights)
    indices = _in_rows(features, rows)
    # These are the very reads that a step on `outer_rows` makes, so they are made only once.
    flat = Sparse(indices.reshape(*indices.shape[:-2], -1), rows * features.size).astype(dtype)
    weights = linear._weights_at(flat.indices).reshape(indices.shape)
    return (features._values[..., None, :] * weights).sum(-1)


def outer_rows(scales: Float[Array, " row"], features: Features) -> Features:
    """scales ⊗ φ, for the features of one state."""
    if not isinstance(features, Sparse):
        return jnp.outer(scales, jnp.asarray(features, scales.dtype)).ravel()
    features, rows = features.astype(scales.dtype), len(scales)
    values = jnp.outer(scales, features._values).ravel()
    return Sparse(_in_rows(features, rows).ravel(), rows * features.size, values)


def _in_rows(features: Sparse, rows: int) -> Array:
    starts = jnp.arange(rows, dtype=features.indices.dtype)[:, None] * features.size
    indices = features.indices[..., None, :]
    return indices + lax.broadcast_to_rank(starts, indices.ndim)
