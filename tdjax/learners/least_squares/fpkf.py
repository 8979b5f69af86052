from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner, add_to_inverse
from tdjax.learners.least_squares.load import Load


class FPKFState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    weight_trace: Float[Array, "feature feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: Load


class FPKF(RecursiveLearner):
    """The fixed-point Kalman filter: least squares on targets from the weights of their own time.

    With θ `weights`, N `inverse`, Z `weight_trace`, z `trace` and e `decay`:

        z = e z + φ          Z = e Z + φ θᵀ
        N −= Nφ (Nφ)ᵀ / (1 + φ·Nφ)
        θ += N (ρ r z − Z Δφ)

    Source: Geist & Scherrer (2014), Algorithm 3.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.FPKF(lam=0.9), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> FPKFState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, inverse = jnp.zeros_like(weights), self.initial_inverse(weights)
        return FPKFState(
            weights, inverse, jnp.zeros_like(inverse), zeros, zeros[0], Load.at_start(inverse)
        )

    def step(self, state: FPKFState, transition: Transition) -> FPKFState:
        t = self.terms(transition, state.weights)
        trace = state.decay * state.trace + t.features
        weight_trace = state.decay * state.weight_trace + jnp.outer(t.features, state.weights)
        inverse, load = add_to_inverse(state.inverse, state.load, t.features)
        weights = state.weights + inverse @ (t.reward * trace - weight_trace @ t.difference)
        return FPKFState(weights, inverse, weight_trace, trace, t.next_decay, load)
