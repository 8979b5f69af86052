"""What a run keeps of its readings: their means over a window, and their values at some points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PyTree

from tdjax.numerics.precision import is_float


class Total(NamedTuple):
    """A running sum.

    Attributes:
        lost: what rounding has kept out of it. Without Kahan's sum, a float32 total stops growing.
        terms: how many were added, unless that is known beforehand.
    """

    total: Float[Array, "*shape"]
    lost: Float[Array, "*shape"]
    terms: Int[Array, ""] | None

    @classmethod
    def zero(cls, like: PyTree, counts_terms: bool, floats: DTypeLike) -> "Total":
        zeros = jnp.zeros(like.shape, like.dtype if is_float(like) else floats)
        return cls(zeros, zeros, jnp.int32(0) if counts_terms else None)

    def plus(self, value: Array, counts: Bool[ArrayLike, ""]) -> "Total":
        change = jnp.where(counts, value.astype(self.total.dtype) - self.lost, 0)
        total = self.total + change
        lost = jnp.where(counts, (total - self.total) - change, self.lost)
        terms = None if self.terms is None else self.terms + jnp.asarray(counts, jnp.int32)
        return Total(total, lost, terms)


class Series(NamedTuple):
    """One reading at each point. One more slot takes the readings that no point wants.

    If the points are binned, each holds the sum `since` the point before. It holds their mean
    instead if the sum counts its terms, and NaN if there were none.
    """

    values: Array
    since: Total | None

    @classmethod
    def empty(cls, like: PyTree, slots: int, since: Total | None) -> "Series":
        dtype = since.total.dtype if since else like.dtype
        return cls(jnp.zeros((slots + 1, *like.shape), dtype), since)

    def after(
        self, value: Array, counts: Bool[ArrayLike, ""], at_point: Bool[ArrayLike, ""], point: Array
    ) -> "Series":
        since = self.since and self.since.plus(value, counts)
        if since:
            value = (
                since.total
                if since.terms is None
                else since.total / since.terms.astype(since.total.dtype)
            )
            since = Total(*(x if x is None else jnp.where(at_point, 0, x) for x in since))  # pyright: ignore[reportArgumentType]
        slot = jnp.where(at_point, point, np.int32(len(self.values) - 1))
        values = lax.dynamic_update_index_in_dim(
            self.values, value, slot, 0, allow_negative_indices=False
        )
        return Series(values, since)
