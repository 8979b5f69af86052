from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.learner import Estimate
from tdjax.core.off_policy import Weighting
from tdjax.core.precision import like
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightLearner, TwoWeightState, after_step


class HybridState(NamedTuple):
    inner: TwoWeightState
    plain_trace: Float[Array, " feature"]
    plain_decay: Float[Array, ""]


class HybridTD(TwoWeightLearner):
    """HTD(λ): exactly TD(λ) on-policy, with a gradient correction as the data goes off-policy.

    With θ `weights`, w `helper`, z `trace`, and y `plain_trace`, which has no ratios:

        z = e z + φ          y = γλ y + φ
        θ += α (δ z + ((ρz − y)·w) (φ − γφ′))
        w += β (δ z − (y·w) (φ − γφ′))

    Source: Hackman (2012); with traces, White & White (2016).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.HybridTD(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> HybridState:
        inner = super().init(num_features, weights=weights, dtype=dtype)
        return HybridState(inner, inner.trace, inner.decay)

    def step(self, state: HybridState, transition: Transition) -> HybridState:
        inner = state.inner
        t, (alpha, beta) = self.terms(transition, inner.weights), self.sizes(inner)
        trace = inner.decay * inner.trace + t.features
        plain_trace = state.plain_decay * state.plain_trace + t.features
        error, drop = t.error(inner.weights), t.features - t.discount * t.next_features
        plain = plain_trace @ inner.helper
        gap = t.rho * (trace @ inner.helper) - plain
        inner = self.with_weights(inner, alpha * error * trace, alpha * gap * drop)
        inner = self.with_helper(inner, beta * error * trace, -beta * plain * drop)
        plain_decay = t.discount * traces.carried(like(self.lam, error), transition)
        return HybridState(after_step(inner, t, trace), plain_trace, plain_decay)

    def estimate(self, state: HybridState) -> Estimate:
        return Estimate(state.inner.weights)
