"""The follow-on trace, which makes an emphatic learner of a plain one."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.off_policy import OffPolicyLearner, Weighting
from tdjax.core.precision import like
from tdjax.core.transition import Transition


class EmphaticState(NamedTuple):
    inner: Any
    follow_on: Float[Array, ""]
    follow_on_decay: Float[Array, ""]


class Emphatic(OffPolicyLearner):
    """Goes before a learner with an `update(state, terms)`, whose trace then gathers Mφ for φ.

        F = 1 + β ρ_{i−1} F          M = λ + (1 − λ) F

    Attributes:
        beta: β, the decay of the follow-on trace F: γ by default. A smaller one trades some of the
            stability for less variance (Hallak, Tamar, Munos & Mannor 2016), and 0 gives M = 1.
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    beta: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_range("beta", 0 if self.beta is None else self.beta, 0, 1)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> Any:
        plain: Any = super()
        inner = plain.init(num_features, weights=weights, dtype=dtype)
        return EmphaticState(inner, inner.decay, inner.decay)

    def step(self, state: Any, transition: Transition) -> Any:
        plain: Any = super()
        t = self.terms(transition, state.inner.weights)
        lam, beta = (
            like(self.lam, t.rho),
            like(t.discount if self.beta is None else self.beta, t.rho),
        )
        follow_on = 1 + state.follow_on_decay * state.follow_on
        emphasised = t._replace(features=(lam + (1 - lam) * follow_on) * t.features)
        decay = traces.carried(beta * t.rho, transition)
        return EmphaticState(plain.update(state.inner, emphasised), follow_on, decay)

    def estimate(self, state: Any) -> Any:
        return super().estimate(state.inner)
