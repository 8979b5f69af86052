import equinox as eqx
from jaxtyping import Array

from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightLearner, TwoWeightState, after_step


class TDC(TwoWeightLearner):
    """TD with a gradient correction, also called GTD(λ) or GQ(λ). It converges off-policy.

    With θ `weights`, w `helper`, z `trace`, e `decay` and k = γρ(1 − λ′):

        z = e z + φ
        θ += α (δ z − k (z·w) φ′)
        w += β (δ⁺ z − (φ·w) φ)

    As in the survey, δ⁺ uses the new θ. With `simultaneous` it is δ, as in most other papers.

    Source: Geist & Scherrer (2014), Algorithm 6.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TDC(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    simultaneous: bool = eqx.field(static=True, default=False, kw_only=True)

    def step(self, state: TwoWeightState, transition: Transition) -> TwoWeightState:
        t, (alpha, beta) = self.terms(transition, state.weights), self.sizes(state)
        trace = state.decay * state.trace + t.features
        predicted, correction = t.features @ state.helper, t.correction * (trace @ state.helper)
        error = t.error(state.weights)
        state = self.with_weights(
            state, alpha * error * trace, -alpha * correction * t.next_features
        )
        error = error if self.simultaneous else t.error(state.weights)
        changes = beta * error * trace, -beta * predicted * t.features, *self.pull(state, beta)
        return after_step(self.with_helper(state, *changes), t, trace)

    def pull(self, state: TwoWeightState, beta: Array) -> tuple[Array, ...]:
        """Further changes to w, for variants."""
        return ()
