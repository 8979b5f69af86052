"""Softmax and Gaussian policies whose parameters are linear in the features, and their scores."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tdjax.core.actions import ActionForm, is_valid
from tdjax.core.distributions import Categorical, Distribution, Gaussian
from tdjax.numerics.invalid import nan_unless


def count_rows(actions: ActionForm) -> int:
    return actions if isinstance(actions, int) else 2 * math.prod(actions)


def policy_from(outputs: Float[Array, " row"], actions: ActionForm) -> Distribution:
    """From Uφ: the preferences, or else the means and then the log standard deviations."""
    if isinstance(actions, int):
        return Categorical(jax.nn.softmax(outputs))
    mean, log_std = (each.reshape(actions) for each in jnp.split(outputs, 2))
    return Gaussian(mean, jnp.exp(log_std))


def score_of(policy: Distribution, action: Array, scaled: bool) -> Float[Array, " row"]:
    """s, the gradient of log π(a) by Uφ. For a Gaussian, `scaled` multiplies it by σ²."""
    if isinstance(policy, Categorical):
        count, dtype = len(policy.probabilities), policy.probabilities.dtype
        chosen = jax.nn.one_hot(action, count, dtype=dtype)
        return nan_unless(is_valid(action, count), chosen - policy.probabilities)
    mean, std = policy._arrays()
    miss, variance = jnp.ravel(action - mean), jnp.ravel(std) ** 2
    if scaled:
        return jnp.concatenate([miss, miss**2 - variance])
    return jnp.concatenate([miss / variance, miss**2 / variance - 1])
