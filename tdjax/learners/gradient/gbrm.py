from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.optimisers import first_memory, move, size_of
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import GradientLearner


class GBRMState(NamedTuple):
    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    mass: Float[Array, ""]
    correction_trace: Float[Array, " feature"]
    error_trace: Float[Array, ""]
    decay: Float[Array, ""]
    steps: Count
    memory: Any


class GBRM(GradientLearner):
    """Gradient descent on the Bellman residual. Stable, but biased where transitions are random.

    With θ `weights`, z `trace`, c `mass`, ζ `correction_trace`, d `error_trace` and e `decay`:

        z = e z + φ          h = k φ′ + (1 − o) φ
        c = 1 + e² c         ζ = c h + e ζ          d = δ c + e d
        θ += α (δ (z + c h − ζ) − d h)

    Source: Geist & Scherrer (2014), Algorithm 8.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.GBRM(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> GBRMState:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        zero, memory = zeros[0], first_memory(self.alpha, weights)
        return GBRMState(weights, zeros, zero, zeros, zero, zero, Count.of(0), memory)

    def step(self, state: GBRMState, transition: Transition) -> GBRMState:
        t = self.terms(transition, state.weights)
        alpha = size_of(self.alpha, state.steps, state.weights)
        error, decay = t.error(state.weights), state.decay
        correction = t.correction * t.next_features + (1 - t.own_weight) * t.features
        trace = decay * state.trace + t.features
        mass = 1 + decay**2 * state.mass
        correction_trace = mass * correction + decay * state.correction_trace
        error_trace = error * mass + decay * state.error_trace
        direction = trace + mass * correction - correction_trace
        changes = alpha * error * direction, -alpha * error_trace * correction
        weights, memory = move(self.alpha, state.memory, state.weights, *changes)
        traces = trace, mass, correction_trace, error_trace
        return GBRMState(weights, *traces, t.next_decay, state.steps.plus(1), memory)
