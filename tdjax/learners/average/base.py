"""What the average-reward learners share: their arguments, state and projection."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.checks import as_leaf
from tdjax.core.learner import Estimate, initial_weights
from tdjax.core.requirements import Needs
from tdjax.learners.on_policy import OnPolicyLearner
from tdjax.learners.projection import check_radius, within_radius
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like


class AverageState(NamedTuple):
    weights: Float[Array, " feature"]
    average_reward: Float[Array, ""]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count


class AverageEstimate(Estimate):
    """`average_reward` is ω. `value` gives differential values, up to a constant."""

    average_reward: Float[Array, ""]


class AverageLearner(OnPolicyLearner[AverageState]):
    """A learner that ignores the size of the discount. An episode's end still cuts its trace."""

    needs = Needs(averages_rewards=True)
    beta: StepSize = eqx.field(converter=as_step_size, kw_only=True)
    ratio: StepSize = eqx.field(converter=as_step_size, default=1.0, kw_only=True)
    radius: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)
    reward_radius: Float[ArrayLike, ""] | None = eqx.field(
        converter=as_leaf, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        check_step_size("beta", self.beta)
        check_step_size("ratio", self.ratio)
        check_radius("radius", self.radius)
        check_radius("reward_radius", self.reward_radius)

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> AverageState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, zero = jnp.zeros_like(weights), like(0, weights)
        return AverageState(
            weights=weights, average_reward=zero, trace=zeros, decay=zero, steps=Count.of(0)
        )

    def estimate(self, state: AverageState) -> AverageEstimate:
        return AverageEstimate(weights=state.weights, average_reward=state.average_reward)

    def _project(self, weights: Array, average: Array) -> tuple[Array, Array]:
        """θ and ω, brought within `radius` and `reward_radius` where those are given."""
        if self.reward_radius is not None:
            bound = like(self.reward_radius, average)
            average = jnp.clip(average, -bound, bound)
        return within_radius(weights, self.radius), average
