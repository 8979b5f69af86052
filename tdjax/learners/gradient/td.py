from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.schedules import step_size
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import GradientLearner


class TDState(NamedTuple):
    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    steps: Count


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
        return TDState(weights, zeros, zeros[0], Count.of(0))

    def step(self, state: TDState, transition: Transition) -> TDState:
        t = self.terms(transition, state.weights)
        alpha = step_size(self.alpha, state.steps, state.weights)
        trace = state.decay * state.trace + t.features
        weights = state.weights + alpha * t.error(state.weights) * trace
        return TDState(weights, trace, t.next_decay, state.steps.plus(1))
