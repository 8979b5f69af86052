from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.off_policy import Terms
from tdjax.core.optimisers import first_memory, move, size_of
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import GradientLearner


class TDState(NamedTuple):
    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count
    memory: Any


class TD(GradientLearner):
    """Off-policy TD(λ). The cheapest learner; it can diverge off-policy.

    With θ `weights`, z `trace` and e `decay`:

        z = e z + φ
        θ += α δ z

    Source: Geist & Scherrer (2014), Algorithm 5.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> TDState:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        return TDState(weights, zeros, zeros[0], Count.of(0), first_memory(self.alpha, weights))

    def step(self, state: TDState, transition: Transition) -> TDState:
        return self.update(state, self.terms(transition, state.weights))

    def update(self, state: TDState, t: Terms) -> TDState:
        trace = state.decay * state.trace + t.features
        change = self.size(state, t, trace) * t.error(state.weights) * trace
        weights, memory = move(self.alpha, state.memory, state.weights, change)
        return TDState(weights, trace, t.next_decay, state.steps.plus(1), memory)

    def size(self, state: TDState, t: Terms, trace: Float[Array, " feature"]) -> Float[Array, ""]:
        """α, for variants to adapt."""
        return size_of(self.alpha, state.steps, state.weights)
