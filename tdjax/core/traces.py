"""What happens to traces and bootstrapping where an episode ends. Every learner defers to this."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from tdjax.core.errors import InputError
from tdjax.core.transition import Transition


def ends_episode(transition: Transition) -> Bool[Array, "*steps"]:
    """True at a termination (γ = 0) and at a truncation (`last`)."""
    return jnp.asarray(transition.last, bool) | (jnp.asarray(transition.discount) == 0)


def carried(lam: ArrayLike, transition: Transition) -> Float[Array, "*steps"]:
    """λ′: how much of the trace outlives this step. It is λ, or 0 where the episode ends."""
    return jnp.where(ends_episode(transition), 0.0, lam)


def bootstrap_features(transition: Transition) -> Float[Array, "*steps feature"]:
    """φ′, or zeros at a termination: multiplying by γ = 0 would not remove NaN padding."""
    terminal = jnp.asarray(transition.discount) == 0
    return jnp.where(terminal[..., None], 0.0, transition.next_features)


def check_width(features: Array, num_features: int) -> None:
    if features.shape != (num_features,):
        raise InputError(
            f"step takes one transition with {num_features} features, but they have shape "
            f"{features.shape}. Pass the right number to init, and use td.run for a stack."
        )


def in_dtype(transition: Transition, dtype: DTypeLike) -> tuple[Array, ...]:
    """φ, r, φ′, γ and ρ as arrays of one dtype, with φ′ safe to bootstrap from."""
    transition = transition._replace(next_features=jnp.asarray(transition.next_features, dtype))
    fields = transition._replace(next_features=bootstrap_features(transition))[:5]
    return tuple(jnp.asarray(field, dtype) for field in fields)
