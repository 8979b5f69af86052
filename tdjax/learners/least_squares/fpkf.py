from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.rounding import RoundingMonitor
from tdjax.numerics.precision import like


class FPKFState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    weight_trace: Float[Array, "feature feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: RoundingMonitor


class FPKF(RecursiveLearner[FPKFState]):
    """The fixed-point Kalman filter: least squares in which each target uses the θ of its own step.

    With θ `weights`, N `inverse`, Z `weight_trace` and z `trace`, in the notation of `Terms`:

        z = e z + φ
        Z = e Z + φ θᵀ
        N −= Nφ (Nφ)ᵀ / (1 + φ·Nφ)
        θ += N (ρ r z − Z Δφ)

    Source: Geist & Scherrer (2014), Algorithm 3.

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        initial_scale: the inverse starts at this times the identity, which amounts to a ridge of
            1/`initial_scale` around the initial weights.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.FPKF(lam=0.9), loop).weights[0]), 1)
    2.0
    """

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> FPKFState:
        weights = initial_weights(num_features, weights, dtype)
        inverse = self.initial_inverse(weights)
        return FPKFState(
            weights=weights,
            inverse=inverse,
            weight_trace=jnp.zeros_like(inverse),
            trace=jnp.zeros_like(weights),
            decay=like(0, weights),
            load=RoundingMonitor.initial(inverse),
        )

    def step(self, state: FPKFState, transition: Transition) -> FPKFState:
        t = self.terms(transition, state.weights)

        trace = state.decay * state.trace + t.features
        weight_trace = state.decay * state.weight_trace + jnp.outer(t.features, state.weights)
        direction = state.inverse @ t.features
        divisor = 1 + t.features @ direction
        # Scaling the product last keeps N exactly symmetric, which is worth two digits in float32.
        inverse = state.inverse - (1 / divisor) * jnp.outer(direction, direction)
        weights = state.weights + inverse @ (
            t.weighted_reward * trace - weight_trace @ t.difference
        )
        return FPKFState(
            weights=weights,
            inverse=inverse,
            weight_trace=weight_trace,
            trace=trace,
            decay=t.next_decay,
            load=state.load.after_regression(t.features, divisor),
        )
