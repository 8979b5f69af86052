from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.learner import initial_weights
from tdjax.core.off_policy import Terms
from tdjax.core.precision import like
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.load import Load


class LSTDState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: Load


class LSTD(RecursiveLearner):
    """Recursive LSTD(λ): the TD fixed point of the data so far, after every step.

    With θ `weights`, M `inverse`, z `trace`, e `decay` and K `gain`:

        z = e z + φ
        K = M z / (1 + Δφ·M z)
        θ += K δ
        M −= K (Mᵀ Δφ)ᵀ

    Source: Geist & Scherrer (2014), Algorithm 1.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.LSTD(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> LSTDState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, inverse = jnp.zeros_like(weights), self.initial_inverse(weights)
        return LSTDState(weights, inverse, zeros, zeros[0], Load.at_start(inverse))

    def step(self, state: LSTDState, transition: Transition) -> LSTDState:
        return self.update(state, self.terms(transition, state.weights))

    def update(self, state: LSTDState, t: Terms) -> LSTDState:
        trace = state.decay * state.trace + t.features
        spread = state.inverse @ trace
        divisor = 1 + t.difference @ spread
        gain = spread / divisor
        weights = state.weights + gain * t.error(state.weights)
        inverse = state.inverse - jnp.outer(gain, t.difference @ state.inverse)
        # A divisor that is large only as the system passes near a singular one does no harm.
        at_most = like(self.initial_scale, trace) * jnp.abs(t.features @ t.difference)
        cancelled = jnp.clip(divisor, -at_most, at_most)
        load = state.load.plus(t.features, cancelled, (trace, t.difference))
        return LSTDState(weights, inverse, trace, t.next_decay, load)
