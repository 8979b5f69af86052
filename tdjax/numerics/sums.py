"""Sums of very many small terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class KahanSum(NamedTuple):
    """A `total`, and what rounding has `lost` of it. A plain float32 total stops growing."""

    total: Float[Array, "..."]
    lost: Float[Array, "..."]

    @classmethod
    def of(cls, first: Float[Array, "..."]) -> "KahanSum":
        return cls(first, jnp.zeros_like(first))

    def plus(self, term: Float[Array, "..."]) -> "KahanSum":
        change = term + self.lost
        total = self.total + change
        return KahanSum(total, change - (total - self.total))
