"""Keeping the weights within a ball."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import check_range
from tdjax.numerics.precision import like


def check_radius(name: str, radius: Float[ArrayLike, ""] | None) -> None:
    if radius is not None:
        check_range(name, radius, 0, above=True, infinite=True)


def within_radius(
    weights: Float[Array, " feature"], radius: Float[ArrayLike, ""] | None
) -> Float[Array, " feature"]:
    """The nearest weights whose length is at most `radius`, if there is one."""
    if radius is None:
        return weights
    excess = weights @ weights / like(radius, weights) ** 2
    return weights * (1 / jnp.sqrt(jnp.maximum(excess, 1)))
