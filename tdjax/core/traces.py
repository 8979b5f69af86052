"""What happens to traces and bootstrapping where an episode ends. Every learner defers to this."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from tdjax.core.errors import InputError
from tdjax.core.sparse import as_features
from tdjax.core.transition import Transition


def ends_episode(transition: Transition) -> Bool[Array, "*steps"]:
    """True at a termination (γ = 0) and at a truncation (`last`)."""
    return jnp.asarray(transition.last, bool) | (jnp.asarray(transition.discount) == 0)


def carried(lam: ArrayLike, transition: Transition) -> Float[Array, "*steps"]:
    """λ′: how much of the trace outlives this step. It is λ, or 0 where the episode ends."""
    return jnp.where(ends_episode(transition), 0.0, lam)


def check_width(features: Any, num_features: int, leading: int = 0) -> None:
    if features.shape[leading:] != (num_features,):
        raise InputError(
            f"step takes one transition with {num_features} features, but they have shape "
            f"{features.shape[leading:]}. Give init that number, and use td.run for a stack."
        )


def in_dtype(transition: Transition, dtype: DTypeLike) -> tuple[Any, ...]:
    """φ, r, φ′, γ and ρ in one dtype. φ′ is zero at a termination, as γ = 0 would leave a NaN."""
    features, following = (
        as_features(x, dtype) for x in (transition.features, transition.next_features)
    )
    reward, discount, rho = (
        jnp.asarray(x, dtype) for x in (transition.reward, transition.discount, transition.rho)
    )
    following = jax.tree.map(lambda x: jnp.where(discount[..., None] == 0, 0, x), following)
    return features, reward, following, discount, rho
