"""What the recursive least-squares learners share."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.off_policy import OffPolicyLearner
from tdjax.core.precision import like


class RecursiveLearner(OffPolicyLearner):
    """A learner that keeps an inverse matrix, which starts at `initial_scale` times the identity.

    That start is a ridge of 1/`initial_scale`, centred on the initial weights.
    """

    initial_scale: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1e3, kw_only=True)

    def __check_init__(self) -> None:
        check_range("initial_scale", self.initial_scale, 0, above=True)

    def initial_inverse(self, weights: Float[Array, " feature"]) -> Float[Array, "feature feature"]:
        return like(self.initial_scale, weights) * jnp.eye(len(weights), dtype=weights.dtype)


def add_to_inverse(
    inverse: Float[Array, "feature feature"], features: Float[Array, " feature"]
) -> Float[Array, "feature feature"]:
    """(N⁻¹ + φφᵀ)⁻¹ for a symmetric N, by Sherman and Morrison's formula."""
    spread = inverse @ features
    return inverse - jnp.outer(spread / (1 + features @ spread), spread)
