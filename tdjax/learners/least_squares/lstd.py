from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.rounding import RoundingMonitor
from tdjax.numerics.precision import like


class LSTDState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    load: RoundingMonitor


class LSTD(RecursiveLearner[LSTDState]):
    """Recursive LSTD(λ), which gives the TD fixed point of the data so far after every step.

    With θ `weights`, M `inverse`, z `trace` and K `gain`, in the notation of `Terms`:

        z = e z + φ
        K = M z / (1 + Δφ·M z)
        θ += (ρ r − Δφ·θ) K
        M −= K (Mᵀ Δφ)ᵀ

    Source: Geist & Scherrer (2014), Algorithm 1.

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        initial_scale: the inverse starts at this times the identity, which amounts to a ridge of
            1/`initial_scale` around the initial weights.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.LSTD(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> LSTDState:
        weights = initial_weights(num_features, weights, dtype)
        inverse = self.initial_inverse(weights)
        return LSTDState(
            weights=weights,
            inverse=inverse,
            trace=jnp.zeros_like(weights),
            decay=like(0, weights),
            load=RoundingMonitor.initial(inverse),
        )

    def step(self, state: LSTDState, transition: Transition) -> LSTDState:
        t = self.terms(transition, state.weights)

        trace = state.decay * state.trace + t.features
        direction = state.inverse @ trace
        divisor = 1 + t.difference @ direction
        gain = direction * (1 / divisor)
        weights = state.weights + t.error(state.weights) * gain
        inverse = state.inverse - jnp.outer(gain, t.difference @ state.inverse)

        load = state.load.after_lstd(t.features, t.difference, trace, divisor, self.initial_scale)
        return LSTDState(
            weights=weights, inverse=inverse, trace=trace, decay=t.next_decay, load=load
        )
