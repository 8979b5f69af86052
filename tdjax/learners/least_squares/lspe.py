from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.rounding import RoundingMonitor
from tdjax.numerics.precision import like


class LSPEState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    matrix: Float[Array, "feature feature"]
    vector: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: RoundingMonitor


class LSPE(RecursiveLearner[LSPEState]):
    """LSPE(λ), which takes one step of projected value iteration after every transition.

    With θ `weights`, N `inverse`, A `matrix`, b `vector` and z `trace`, in the notation of `Terms`:

        z = e z + φ
        N −= Nφ (Nφ)ᵀ / (1 + φ·Nφ)
        A += z Δφᵀ
        b += ρ r z
        θ += N (b − A θ)

    Source: Geist & Scherrer (2014), Algorithm 2.

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        initial_scale: the inverse starts at this times the identity, which amounts to a ridge of
            1/`initial_scale` around the initial weights.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.LSPE(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> LSPEState:
        weights = initial_weights(num_features, weights, dtype)
        inverse = self.initial_inverse(weights)
        return LSPEState(
            weights=weights,
            inverse=inverse,
            matrix=jnp.zeros_like(inverse),
            vector=jnp.zeros_like(weights),
            trace=jnp.zeros_like(weights),
            decay=like(0, weights),
            load=RoundingMonitor.initial(inverse),
        )

    def step(self, state: LSPEState, transition: Transition) -> LSPEState:
        t = self.terms(transition, state.weights)

        trace = state.decay * state.trace + t.features
        direction = state.inverse @ t.features
        divisor = 1 + t.features @ direction
        # Scaling the product last keeps N exactly symmetric, which is worth two digits in float32.
        inverse = state.inverse - (1 / divisor) * jnp.outer(direction, direction)
        matrix = state.matrix + jnp.outer(trace, t.difference)
        vector = state.vector + t.weighted_reward * trace
        weights = state.weights + inverse @ (vector - matrix @ state.weights)
        return LSPEState(
            weights=weights,
            inverse=inverse,
            matrix=matrix,
            vector=vector,
            trace=trace,
            decay=t.next_decay,
            load=state.load.after_regression(t.features, divisor),
        )
