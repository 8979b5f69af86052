from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.count import Count
from tdjax.core.learner import initial_weights
from tdjax.core.on_policy import OnPolicyLearner
from tdjax.core.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.core.transition import Transition


class TrueOnlineState(NamedTuple):
    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    old_value: Float[Array, ""]
    decay: Float[Array, ""]
    steps: Count


class TrueOnlineTD(OnPolicyLearner):
    """True online TD(λ), which equals the online λ-return algorithm at every step. On-policy.

    With V = φ·θ, and V_old the value of this state as the last step saw it:

        z = γλ z + α (1 − γλ z·φ) φ
        θ += (δ + V − V_old) z − α (V − V_old) φ

    Source: van Seijen, Mahmood, Pilarski, Machado & Sutton (2016).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TrueOnlineTD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> TrueOnlineState:
        weights = initial_weights(num_features, weights, dtype)
        zeros = jnp.zeros_like(weights)
        return TrueOnlineState(weights, zeros, zeros[0], zeros[0], Count.of(0))

    def step(self, state: TrueOnlineState, transition: Transition) -> TrueOnlineState:
        features, reward, next_features, discount, lam = self.terms(transition, state.weights)
        traces.check_width(features, len(state.weights))
        alpha = step_size(self.alpha, state.steps, state.weights)
        value, next_value = features @ state.weights, next_features @ state.weights
        error, shift = reward + discount * next_value - value, value - state.old_value
        fresh = alpha * (1 - state.decay * (state.trace @ features))
        trace = state.decay * state.trace + fresh * features
        weights = state.weights + (error + shift) * trace - alpha * shift * features
        return TrueOnlineState(weights, trace, next_value, discount * lam, state.steps.plus(1))
