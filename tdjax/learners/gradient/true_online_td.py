from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.learner import initial_weights
from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.on_policy import OnPolicyLearner
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like


class TrueOnlineState(NamedTuple):
    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    old_value: Float[Array, ""]
    decay: Float[Array, ""]
    steps: Count


class TrueOnlineTD(OnPolicyLearner[TrueOnlineState]):
    """True online TD(λ), which equals the online λ-return algorithm at every step. It is on-policy.

    With θ `weights`, z `trace`, and e the γλ of the step before (0 at an episode's start):

        V = φ·θ          V′ = φ′·θ
        δ = r + γ V′ − V
        z = e z + α (1 − e z·φ) φ
        θ += (δ + V − V_old) z − α (V − V_old) φ
        V_old = V′

    Source: van Seijen, Mahmood, Pilarski, Machado & Sutton (2016).

    Args:
        lam: λ, the trace decay, in [0, 1].
        alpha: α, the step size: a number or a schedule.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TrueOnlineTD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)

    def sparse_form(self) -> SparseForm:
        return SparseForm(
            trace=lambda state: state.trace, weights=lambda state: state.weights, lam=self.lam
        )

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> TrueOnlineState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, zero = jnp.zeros_like(weights), like(0, weights)
        return TrueOnlineState(
            weights=weights, trace=zeros, old_value=zero, decay=zero, steps=Count.of(0)
        )

    def step(self, state: TrueOnlineState, transition: Transition) -> TrueOnlineState:
        t = self.terms(transition, state.weights)
        alpha = step_size(self.alpha, state.steps, state.weights)

        value, next_value = t.features @ state.weights, t.next_features @ state.weights
        error = t.reward + t.discount * next_value - value
        overlap = state.decay * (t.features @ state.trace)
        trace = state.decay * state.trace + (alpha * (1 - overlap)) * t.features
        value_change = value - state.old_value
        weights = (
            state.weights + (error + value_change) * trace - (alpha * value_change) * t.features
        )
        return TrueOnlineState(
            weights=weights,
            trace=trace,
            old_value=next_value,
            decay=t.discount * t.lam,
            steps=state.steps.plus(1),
        )
