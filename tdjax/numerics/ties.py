"""The greedy choice among values that may tie."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


@jax.jit
def random_argmax(
    values: Float[Array, "*states action"], uniform: Float[Array, "*states"]
) -> Int[Array, "*states"]:
    """The index of the largest value. A draw from [0, 1) picks evenly among those that tie."""
    tied = (values == values.max(-1, keepdims=True)).astype(jnp.int32)
    count = tied.sum(-1, dtype=jnp.int32)
    pick = jnp.minimum((uniform * count.astype(uniform.dtype)).astype(jnp.int32), count - 1)
    return (jnp.cumsum(tied, -1, jnp.int32) <= pick[..., None]).sum(-1, dtype=jnp.int32)
