"""What the gradient learners share: their step sizes, and the state of the two-weight ones."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.off_policy import OffPolicyLearner, Terms
from tdjax.core.optimisers import Optimiser, as_mover, check_mover, first_memory, move, size_of
from tdjax.core.schedules import StepSize


class GradientLearner(OffPolicyLearner):
    """Its weights move by `alpha`: a number, a schedule, or an optax schedule or optimiser."""

    alpha: StepSize = eqx.field(converter=as_mover, kw_only=True)

    def __check_init__(self) -> None:
        check_mover("alpha", self.alpha)

    @property
    def takes_sparse(self) -> bool:
        return not any(
            isinstance(getattr(self, name, None), Optimiser) for name in ("alpha", "beta")
        )


class TwoWeightState(NamedTuple):
    weights: Float[Array, " feature"]
    helper: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count
    memory: Any
    helper_memory: Any


class TwoWeightLearner(GradientLearner):
    """A gradient learner with helper weights w, which predict the TD error and move by `beta`."""

    beta: StepSize = eqx.field(converter=as_mover, kw_only=True)

    def __check_init__(self) -> None:
        check_mover("beta", self.beta)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> Any:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        memories = first_memory(self.alpha, weights), first_memory(self.beta, zeros)
        return TwoWeightState(weights, zeros, zeros, zeros[0], Count.of(0), *memories)

    def sizes(self, state: TwoWeightState) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """α and β."""
        alpha, beta = (
            size_of(each, state.steps, state.weights) for each in (self.alpha, self.beta)
        )
        return alpha, beta

    def with_weights(self, state: TwoWeightState, *changes: Array) -> TwoWeightState:
        weights, memory = move(self.alpha, state.memory, state.weights, *changes)
        return state._replace(weights=weights, memory=memory)

    def with_helper(self, state: TwoWeightState, *changes: Array) -> TwoWeightState:
        helper, memory = move(self.beta, state.helper_memory, state.helper, *changes)
        return state._replace(helper=helper, helper_memory=memory)


def after_step(state: TwoWeightState, t: Terms, trace: Float[Array, " feature"]) -> TwoWeightState:
    return state._replace(trace=trace, decay=t.next_decay, steps=state.steps.plus(1))
