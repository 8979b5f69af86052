"""The step sizes and the states that the gradient learners share."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray, PyTree

from tdjax.core.learner import Estimate, State, initial_weights
from tdjax.core.requirements import SparseForm
from tdjax.learners.off_policy import OffPolicyLearner
from tdjax.learners.optimisers import (
    Optimiser,
    StepRule,
    as_step_rule,
    check_step_rule,
    evaluation_weights,
    initial_memory,
)
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like


class GradientLearner(OffPolicyLearner[State]):
    """An off-policy learner whose weights move by a step size, or by an optax optimiser."""

    alpha: StepRule = eqx.field(converter=as_step_rule, kw_only=True)

    def __check_init__(self) -> None:
        check_step_rule("alpha", self.alpha)

    def _form_with(self, **promises: Any) -> SparseForm | None:
        """An optimiser touches every weight, and a cut may keep a trace although λ is 0."""
        if any(isinstance(getattr(self, name, None), Optimiser) for name in ("alpha", "beta")):
            return None
        return SparseForm(lam=self.lam if self.trace_cut is None else None, **promises)

    def estimate(self, state: State) -> Estimate:
        weights, memory = super().estimate(state).weights, getattr(state, "memory", ())
        return Estimate(evaluation_weights(self.alpha, memory, weights))


class TDState(NamedTuple):
    """θ, the trace z, its next decay e, the number of steps taken, and an optimiser's state."""

    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count
    memory: PyTree

    @classmethod
    def initial(cls, weights: Float[Array, " feature"], alpha: StepRule) -> "TDState":
        return cls(
            weights=weights,
            trace=jnp.zeros_like(weights),
            decay=like(0, weights),
            steps=Count.of(0),
            memory=initial_memory(alpha, weights),
        )


class OneWeightLearner(GradientLearner[TDState]):
    """A gradient learner that keeps θ and one trace."""

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> TDState:
        return TDState.initial(initial_weights(num_features, weights, dtype), self.alpha)


class TwoWeightState(NamedTuple):
    """The fields of `TDState`, with the helper weights w and the state of their optimiser."""

    weights: Float[Array, " feature"]
    helper: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count
    memory: PyTree
    helper_memory: PyTree

    @classmethod
    def initial(
        cls, weights: Float[Array, " feature"], alpha: StepRule, beta: StepRule
    ) -> "TwoWeightState":
        zeros = jnp.zeros_like(weights)
        return cls(
            weights=weights,
            helper=zeros,
            trace=zeros,
            decay=like(0, weights),
            steps=Count.of(0),
            memory=initial_memory(alpha, weights),
            helper_memory=initial_memory(beta, zeros),
        )


class TwoWeightLearner(GradientLearner[State]):
    """A gradient learner with helper weights w, which predict the TD error and move by `beta`."""

    beta: StepRule = eqx.field(converter=as_step_rule, kw_only=True)

    def __check_init__(self) -> None:
        check_step_rule("beta", self.beta)
