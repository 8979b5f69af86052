"""What the average-reward learners share: all but the length of their steps."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.count import Count
from tdjax.core.learner import Estimate, initial_weights
from tdjax.core.on_policy import OnPolicyLearner
from tdjax.core.precision import like
from tdjax.core.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.core.transition import Transition


class AverageState(NamedTuple):
    weights: Float[Array, " feature"]
    average_reward: Float[Array, ""]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count


class AverageEstimate(Estimate):
    """`average_reward` is ω. `value` gives differential values, up to a constant."""

    average_reward: Float[Array, ""]


class AverageLearner(OnPolicyLearner):
    """The size of the discount is ignored; an episode's end still cuts the trace.

    Attributes:
        beta: β, the step size of the weights.
        ratio: c. The average reward moves by cβ.
        radius: if given, θ is projected onto the ball of this radius after each step.
        reward_radius: if given, ω is clipped to this size after each step.
    """

    beta: StepSize = eqx.field(converter=as_step_size, kw_only=True)
    ratio: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0, kw_only=True)
    radius: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)
    reward_radius: Float[ArrayLike, ""] | None = eqx.field(
        converter=as_leaf, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        check_step_size("beta", self.beta)
        check_range("ratio", self.ratio, 0)
        for name in ("radius", "reward_radius"):
            if getattr(self, name) is not None:
                check_range(name, getattr(self, name), 0, above=True, infinite=True)

    @abc.abstractmethod
    def shrink(self, size: Float[Array, ""], squared_length: Any) -> Float[Array, ""]:
        """The step actually taken, for a nominal `size` along a direction of that length."""

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> AverageState:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        return AverageState(weights, zeros[0], zeros, zeros[0], Count.of(0))

    def step(self, state: AverageState, transition: Transition) -> AverageState:
        features, reward, next_features, _, lam = self.terms(transition, state.weights)
        traces.check_width(features, len(state.weights))
        beta = step_size(self.beta, state.steps, state.weights)
        surplus = reward - state.average_reward
        error = surplus + (next_features - features) @ state.weights
        trace = state.decay * state.trace + features
        average = state.average_reward + self.shrink(like(self.ratio, beta) * beta, 1) * surplus
        weights = state.weights + self.shrink(beta, trace @ trace) * error * trace
        return AverageState(*self._project(weights, average), trace, lam, state.steps.plus(1))

    def estimate(self, state: AverageState) -> AverageEstimate:
        return AverageEstimate(state.weights, state.average_reward)

    def _project(self, weights: Array, average: Array) -> tuple[Array, Array]:
        if self.radius is not None:
            excess = weights @ weights / like(self.radius, weights) ** 2
            weights = weights * (1 / jnp.sqrt(jnp.maximum(excess, 1)))
        if self.reward_radius is not None:
            bound = like(self.reward_radius, average)
            average = jnp.clip(average, -bound, bound)
        return weights, average
