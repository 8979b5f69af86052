"""What the gradient learners share: their step sizes, and their state."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.off_policy import OffPolicyLearner, Terms
from tdjax.core.schedules import StepSize, as_step_size, check_step_size, step_size


class GradientLearner(OffPolicyLearner):
    """A learner whose weights move by `alpha`: a number, a schedule or an optax schedule."""

    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)


class TwoWeightState(NamedTuple):
    weights: Float[Array, " feature"]
    helper: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count


class TwoWeightLearner(GradientLearner):
    """A gradient learner with helper weights w, which predict the TD error and move by `beta`."""

    beta: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("beta", self.beta)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> TwoWeightState:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        return TwoWeightState(weights, zeros, zeros, zeros[0], Count.of(0))

    def finish_step(
        self,
        state: TwoWeightState,
        t: Terms,
        trace: Float[Array, " feature"],
        weights: Float[Array, " feature"],
    ) -> TwoWeightState:
        """w += β(δ⁺z − (φ·w)φ), where δ⁺ is the error of the new `weights`."""
        beta = step_size(self.beta, state.steps, weights)
        error, predicted = t.error(weights), t.features @ state.helper
        helper = state.helper + beta * error * trace - beta * predicted * t.features
        return TwoWeightState(weights, helper, trace, t.next_decay, state.steps.plus(1))
