import equinox as eqx
from jaxtyping import Array

from tdjax.core.off_policy import Terms
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightLearner, TwoWeightState, after_step


class GTD2(TwoWeightLearner):
    """GTD2(λ): gradient descent on the projected Bellman error. It converges off-policy.

    With θ `weights`, w `helper`, z `trace`, e `decay` and k = γρ(1 − λ′):

        z = e z + φ
        θ += α ((φ·w) φ − k (z·w) φ′)
        w += β (δ⁺ z − (φ·w) φ)

    As in the survey, δ⁺ uses the new θ. With `simultaneous` it is δ, as in most other papers.

    Source: Geist & Scherrer (2014), Algorithm 7.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.GTD2(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    simultaneous: bool = eqx.field(static=True, default=False, kw_only=True)

    def step(self, state: TwoWeightState, transition: Transition) -> TwoWeightState:
        t = self.terms(transition, state.weights)
        trace = state.decay * state.trace + t.features
        return after_step(self.update(state, state, t, trace), t, trace)

    def update(
        self, state: TwoWeightState, at: TwoWeightState, t: Terms, trace: Array
    ) -> TwoWeightState:
        """Move `state` in the direction found `at` some weights."""
        alpha, beta = self.sizes(state)
        predicted, correction = t.features @ at.helper, t.correction * (trace @ at.helper)
        state = self.with_weights(
            state, alpha * predicted * t.features, -alpha * correction * t.next_features
        )
        error = t.error(at.weights if self.simultaneous else state.weights)
        return self.with_helper(state, beta * error * trace, -beta * predicted * t.features)
