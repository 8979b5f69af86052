"""A step counter that is exact up to 2⁶⁴ without needing 64-bit types."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int, UInt32


class Count(NamedTuple):
    """The number high·2³² + low. `int(count)` reads it."""

    high: UInt32[Array, ""]
    low: UInt32[Array, ""]

    @classmethod
    def of(cls, steps: int = 0) -> "Count":
        return cls(*(jnp.asarray(np.array(word, np.uint32)) for word in divmod(steps, 2**32)))

    def plus(self, steps: int | UInt32[Array, "..."] = 1) -> "Count":
        low = self.low + jnp.uint32(steps)
        return Count(self.high + (low < self.low).astype(jnp.uint32), low)

    def until(self, later: "Count") -> Int[Array, ""]:
        """The steps from this count to a later one, held between 0 and 2³¹ − 1."""
        high = later.high - self.high - (later.low < self.low).astype(jnp.uint32)
        most = jnp.uint32(2**31 - 1)
        steps = jnp.where(high == 0, jnp.minimum(later.low - self.low, most), most)
        return jnp.where(high > most, 0, steps).astype(jnp.int32)

    def as_float(self, dtype: DTypeLike) -> Float[Array, ""]:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)

    def as_int(self) -> Int[Array, ""]:
        """The count in JAX's default integer type. An int32 stops at 2³¹ − 1, as in optax."""
        if jnp.result_type(int) == jnp.int64:
            return (self.high.astype(int) << 32) + self.low.astype(int)
        most = jnp.uint32(2**31 - 1)
        return jnp.where(self.high > 0, most, jnp.minimum(self.low, most)).astype(int)

    def __int__(self) -> int:
        return (int(self.high) << 32) + int(self.low)
