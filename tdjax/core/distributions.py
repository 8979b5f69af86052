"""What a policy does in one state: a distribution over the actions."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.actions import ActionForm, described, fits
from tdjax.core.errors import InputError
from tdjax.numerics.precision import like

_SUM_TOLERANCE = 1e-3


class Categorical(NamedTuple):
    probabilities: Float[Array, " action"]

    def _draw(self, key: PRNGKeyArray, uniform: Float[Array, ""] | None = None) -> Int[Array, ""]:
        """The action that a uniform draw picks. One with probability 0 is never picked."""
        if uniform is None:
            uniform = jax.random.uniform(key, (), jnp.float32)  # It is the same in any precision.
        sums = jnp.cumsum(self.probabilities)
        picked = (self.probabilities > 0) & (sums >= like(uniform, sums) * sums[-1])
        return jnp.argmax(picked).astype(jnp.int32)

    def _prob(self, action: Int[Array, ""]) -> Float[Array, ""]:
        return self.probabilities[action]

    def _is_valid(self) -> Bool[Array, ""]:
        total = self.probabilities.sum()
        return (self.probabilities >= 0).all() & (jnp.abs(total - 1) <= _SUM_TOLERANCE)


class Gaussian(eqx.Module):
    """A normal distribution of continuous actions, whose components are independent.

    A policy returns one where importance ratios need its density.

    Attributes:
        mean: the mean action.
        std: the standard deviation, which is one number or has the action's shape.
    """

    mean: Float[ArrayLike, "*action"] | list[float]
    std: Float[ArrayLike, "*action"] | list[float]

    def _draw(self, key: PRNGKeyArray, uniform: object = None) -> Float[Array, "*action"]:
        mean, std = self._arrays()
        # A uniform in float32 is exact, so every precision draws the same action up to rounding.
        centred = 2 * jax.random.uniform(key, mean.shape, jnp.float32) - (1 - 2**-23)
        return mean + std * (2**0.5 * jax.lax.erf_inv(like(centred, mean)))

    def _prob(self, action: Float[Array, "*action"]) -> Float[Array, ""]:
        mean, std = self._arrays()
        return (jnp.exp(-0.5 * ((action - mean) / std) ** 2) / (math.tau**0.5 * std)).prod()

    def _is_valid(self) -> Bool[Array, ""]:
        mean, std = self._arrays()
        return (jnp.isfinite(mean) & jnp.isfinite(std) & (std >= 0)).all()

    def _arrays(self) -> tuple[Array, Array]:
        return jnp.asarray(self.mean), jnp.asarray(self.std)


Distribution = Categorical | Gaussian


def as_distribution(source: str, given: PyTree, form: ActionForm, dtype: DTypeLike) -> Distribution:
    """From the probabilities of the actions, or a `Gaussian`. `source` begins the error message."""
    if isinstance(given, Gaussian):
        parts = [each.astype(dtype) for each in given._arrays()]
        if isinstance(form, tuple) and all(not x.shape or fits(x.shape, form) for x in parts):
            return Gaussian(*(x.reshape(form) if x.shape else jnp.full(form, x) for x in parts))
        raise InputError(
            f"{source} a td.Gaussian whose mean and std have the shapes {parts[0].shape} and "
            f"{parts[1].shape}, but an action is {described(form)}."
        )
    if isinstance(form, tuple):
        raise InputError(
            f"{source} no td.Gaussian(mean, std), which is needed for the density of a continuous "
            "action, as importance ratios use it."
        )
    if (probabilities := jnp.asarray(given)).shape != (form,):
        raise InputError(
            f"{source} {probabilities.dtype} of shape {probabilities.shape}. Return the "
            f"probability of each action, with shape ({form},)."
        )
    return Categorical(probabilities.astype(dtype))


def covers(behavior: Distribution, target: Distribution) -> Bool[Array, ""]:
    """Whether the ratio of the two is defined for every action that the target may take."""
    if isinstance(behavior, Categorical) and isinstance(target, Categorical):
        return ~((target.probabilities > 0) & (behavior.probabilities == 0)).any()
    assert isinstance(behavior, Gaussian) and isinstance(target, Gaussian)
    return ((behavior._arrays()[1] > 0) & (target._arrays()[1] > 0)).all()
