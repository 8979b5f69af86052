"""Checking data inside the loop that reads it, which costs far less than a pass of its own.

The loop only notes whether anything looked wrong. If so, `as_stack` finds the place and raises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tdjax.core.sparse import is_sparse
from tdjax.core.transition import Transition, further_fields
from tdjax.tracing.tracers import is_traced


class DataCheck(NamedTuple):
    """`features` is 0 until some feature is not finite, and NaN from then on."""

    features: Float[Array, " feature"]
    in_range: Bool[Array, ""]

    @classmethod
    def begin(cls, num_features: int, dtype: np.dtype) -> "DataCheck":
        return cls(np.zeros(num_features, dtype), np.array(True))  # pyright: ignore[reportArgumentType]

    @jax.jit  # JAX then traces it once, and not on every call.
    def after(self, t: Transition) -> "DataCheck":
        """After one step, or a block of them."""

        def within(value: Array, most: float) -> Array:
            return ((value >= 0) & (value <= most)).all()

        largest = float(jnp.finfo(self.features.dtype).max)
        in_range = within(jnp.abs(t.reward), largest) & within(jnp.asarray(t.rho), largest)
        in_range &= within(jnp.asarray(t.discount), 1)
        if hasattr(t, "target_prob"):
            in_range &= within(getattr(t, "target_prob"), 1)  # noqa: B009
        zeros = 0 * (jnp.asarray(t.features) + jnp.asarray(t.next_features))
        zeros = zeros.sum(0) if zeros.ndim > 1 else zeros
        return DataCheck(self.features + zeros, self.in_range & in_range)

    def passed(self) -> bool:
        return bool(np.asarray(self.in_range).all() and not np.asarray(self.features).any())


def can_check_in_loop(data: Transition) -> bool:
    """Sparse indices, further fields and flags that were given as numbers are checked first."""
    has_further = further_fields(data).keys() - {"target_prob"}
    plain = not (is_traced(data) or is_sparse(data.features) or has_further)
    return plain and np.asarray(data.last).dtype == bool
