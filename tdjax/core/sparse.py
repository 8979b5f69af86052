"""Feature vectors given by their few active entries."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int

from tdjax.numerics.invalid import nan_unless

_MOST_COMPARISONS = 4096
# With fewer features than this, a dense step in one native loop is the quicker.
FEWEST_SPARSE = 512


class Sparse(eqx.Module):
    """Vectors of length `size` that are 1 at `indices` and 0 elsewhere; −1 stands for no entry.

    They go wherever features do, as in `td.Transition(td.Sparse(indices, size), ...)`.

    >>> import numpy as np, tdjax as td
    >>> print(td.Sparse(np.array([0, 2]), size=4).dense())
    [1. 0. 1. 0.]
    """

    indices: Int[Any, "*steps active"]
    size: int = eqx.field(static=True, converter=int)
    values: Float[Array, "*steps active"] | None = None

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*np.shape(self.indices)[:-1], self.size)

    def __getitem__(self, steps: Any) -> "Sparse":
        values = None if self.values is None else self.values[steps]
        return Sparse(self.indices[steps], self.size, values)

    def astype(self, dtype: DTypeLike) -> "Sparse":
        """With explicit values, and no negative index: the form that the arithmetic works on.

        An index that is too large gets the value NaN, since a traced one cannot be refused.
        """
        indices = jnp.asarray(self.indices)
        if indices.dtype.itemsize < 4:  # It may be too narrow to hold `size`.
            indices = indices.astype(jnp.int32)
        values = jnp.asarray(1 if self.values is None else self.values, dtype)
        if jnp.issubdtype(dtype, jnp.floating):
            values = nan_unless(indices < self.size, values)
        values = jnp.where(indices < 0, 0, values)
        return Sparse(jnp.clip(indices, 0, self.size - 1), self.size, values)

    def dense(self, dtype: DTypeLike = float) -> Float[Array, "*steps feature"]:
        own = self.astype(dtype)
        if own.indices.ndim == 1 and own.indices.size * self.size > _MOST_COMPARISONS:
            return own + jnp.zeros(self.size, dtype)
        columns = jnp.arange(self.size, dtype=own.indices.dtype)
        hits = own.indices[..., None] == columns.reshape((1,) * own.indices.ndim + (-1,))
        return jnp.where(hits, own._values[..., None], 0).sum(-2)

    @property
    def _values(self) -> Array:
        return jnp.where(self.indices < 0, 0.0, 1.0) if self.values is None else self.values

    def __mul__(self, scale: Any) -> "Sparse":
        """Scale by a number, or by one for each step with a last axis of size 1."""
        return Sparse(self.indices, self.size, self._values * scale)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Any:
        """Sparse with a sparse vector, and dense with a dense one."""
        if not is_sparse(other):
            return other.at[self.indices].add(self._values, wrap_negative_indices=False)
        indices = jnp.concatenate([self.indices, other.indices], -1)
        return Sparse(indices, self.size, jnp.concatenate([self._values, other._values], -1))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return -1 * self + other

    def __matmul__(self, other: Any) -> Float[Array, "*steps"]:
        is_entry = self.indices >= 0
        if is_sparse(other):
            shared = is_entry[:, None] & (self.indices[:, None] == other.indices[None])
            return jnp.where(shared, jnp.outer(self._values, other._values), 0).sum()
        found = jnp.asarray(other).at[self.indices].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(is_entry, self._values * found, 0).sum(-1)


Features = Float[ArrayLike, "*steps feature"] | Sparse


def is_sparse(value: Any) -> bool:
    return isinstance(value, Sparse)


def is_wide(features: Any) -> bool:
    """Whether features are sparse, and so many that it pays to keep them so."""
    return is_sparse(features) and features.size >= FEWEST_SPARSE


def zeros_like(features: Any) -> Any:
    """For the features of one state. Sparse ones then have no entries at all."""
    return jax.tree.map(lambda x: x[:0] if is_sparse(features) else jnp.zeros_like(x), features)


def as_features(features: Any, dtype: DTypeLike) -> Any:
    return features.astype(dtype) if is_sparse(features) else jnp.asarray(features, dtype)


def dense(features: Any, dtype: DTypeLike) -> Array:
    return features.dense(dtype) if is_sparse(features) else features


def add_outer_sum(total: Float[Array, "feature column"], features: Any, rows: Array) -> Array:
    """total + Σₜ featuresₜ rowsₜᵀ, over the leading axis of both."""
    if not is_sparse(features):
        return total + features.T @ rows
    return total.at[features.indices].add(features.values[..., None] * rows[:, None])
