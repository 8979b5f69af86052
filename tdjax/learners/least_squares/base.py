"""What the recursive least-squares learners share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import Estimate, warn_if_rounded
from tdjax.core.off_policy import OffPolicyLearner
from tdjax.core.precision import like
from tdjax.learners.least_squares.load import Load


class RecursiveEstimate(Estimate):
    """`rounding` is a rough bound on the relative error that rounding has left in the values."""

    rounding: Float[Array, ""]


class RecursiveLearner(OffPolicyLearner):
    """A learner that keeps an inverse matrix, which starts at `initial_scale` times the identity.

    That start is a ridge of 1/`initial_scale`, centred on the initial weights.
    """

    initial_scale: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1e3, kw_only=True)

    def __check_init__(self) -> None:
        check_range("initial_scale", self.initial_scale, 0, above=True)

    def initial_inverse(self, weights: Float[Array, " feature"]) -> Float[Array, "feature feature"]:
        return like(self.initial_scale, weights) * jnp.eye(len(weights), dtype=weights.dtype)

    def estimate(self, state: Any) -> RecursiveEstimate:
        rounding = state.load.rounding(state.inverse)
        warn_if_rounded(rounding, type(self).__name__)
        return RecursiveEstimate(state.weights, rounding)


def add_to_inverse(
    inverse: Float[Array, "feature feature"], load: Load, features: Float[Array, " feature"]
) -> tuple[Float[Array, "feature feature"], Load]:
    """(N⁻¹ + φφᵀ)⁻¹ for a symmetric N, by Sherman and Morrison's formula; and the new load."""
    spread = inverse @ features
    divisor = 1 + features @ spread
    # Scaled last, the square is symmetric to the bit, which is worth two digits in float32.
    inverse -= (1 / divisor) * jnp.outer(spread, spread)
    return inverse, load.plus(features, divisor, (features, features))
