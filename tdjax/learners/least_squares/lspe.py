from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner, add_to_inverse
from tdjax.learners.least_squares.load import Load


class LSPEState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    matrix: Float[Array, "feature feature"]
    vector: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: Load


class LSPE(RecursiveLearner):
    """LSPE(λ): one step of projected value iteration after every transition.

    With θ `weights`, N `inverse`, A `matrix`, b `vector`, z `trace` and e `decay`:

        z = e z + φ
        N −= Nφ (Nφ)ᵀ / (1 + φ·Nφ)
        A += z Δφᵀ          b += ρ r z
        θ += N (b − A θ)

    Source: Geist & Scherrer (2014), Algorithm 2.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.LSPE(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> LSPEState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, inverse = jnp.zeros_like(weights), self.initial_inverse(weights)
        return LSPEState(
            weights,
            inverse,
            jnp.zeros_like(inverse),
            zeros,
            zeros,
            zeros[0],
            Load.at_start(inverse),
        )

    def step(self, state: LSPEState, transition: Transition) -> LSPEState:
        t = self.terms(transition, state.weights)
        trace = state.decay * state.trace + t.features
        inverse, load = add_to_inverse(state.inverse, state.load, t.features)
        matrix = state.matrix + jnp.outer(trace, t.difference)
        vector = state.vector + t.reward * trace
        weights = state.weights + inverse @ (vector - matrix @ state.weights)
        return LSPEState(weights, inverse, matrix, vector, trace, t.next_decay, load)
