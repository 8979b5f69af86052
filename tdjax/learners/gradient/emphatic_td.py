from typing import Any, NamedTuple

from jaxtyping import ArrayLike, DTypeLike

from tdjax.core.learner import Estimate
from tdjax.core.transition import Transition
from tdjax.learners.emphasis import Emphatic, FollowOn
from tdjax.learners.gradient.td import TD, TDState


class EmphaticState(NamedTuple):
    inner: TDState
    follow_on: FollowOn


class EmphaticTD(Emphatic, TD):
    """Emphatic TD(λ): stable off-policy with one step size, by reweighting the states.

    With F `follow_on`, and β = γ unless `beta` is given:

        F = 1 + β ρ_{i−1} F
        z = e z + (λ + (1 − λ) F) φ
        θ += α δ z

    Source: Sutton, Mahmood & White (2016).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticTD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> Any:
        inner = super().init(num_features, weights=weights, dtype=dtype)
        return EmphaticState(inner, FollowOn(inner.decay, inner.decay))

    def step(self, state: Any, transition: Transition) -> Any:
        t = self.terms(transition, state.inner.weights)
        follow_on = 1 + state.follow_on.decay * state.follow_on.value
        inner = self.update(state.inner, t._replace(features=self.emphasis(follow_on) * t.features))
        return EmphaticState(inner, FollowOn(follow_on, self.follow_on_decay(t, transition)))

    def estimate(self, state: EmphaticState) -> Estimate:
        return Estimate(state.inner.weights)
