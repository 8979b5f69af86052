from tdjax.core.schedules import step_size
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightLearner, TwoWeightState


class TDC(TwoWeightLearner):
    """TD with a gradient correction, also called GQ(λ). It converges off-policy.

    With θ `weights`, w `helper`, z `trace`, e `decay` and k = γρ(1 − λ′):

        z = e z + φ
        θ += α (δ z − k (z·w) φ′)
        w += β (δ⁺ z − (φ·w) φ)      δ⁺ uses the new θ

    Source: Geist & Scherrer (2014), Algorithm 6.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TDC(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    def step(self, state: TwoWeightState, transition: Transition) -> TwoWeightState:
        t = self.terms(transition, state.weights)
        alpha = step_size(self.alpha, state.steps, state.weights)
        trace = state.decay * state.trace + t.features
        error, correction = t.error(state.weights), t.correction * (trace @ state.helper)
        weights = state.weights + alpha * error * trace - alpha * correction * t.next_features
        return self.finish_step(state, t, trace, weights)
