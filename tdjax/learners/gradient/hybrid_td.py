from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.learner import Estimate, initial_weights
from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightLearner, TwoWeightState
from tdjax.learners.off_policy import Weighting
from tdjax.learners.optimisers import add_increments, evaluation_weights, step_scale
from tdjax.learners.traces import accumulate_trace, zero_at_episode_end
from tdjax.numerics.precision import like


class HybridState(NamedTuple):
    """The state of TDC as `inner`, with the trace y that has no ratios, and its next decay γλ′."""

    inner: TwoWeightState
    plain_trace: Float[Array, " feature"]
    plain_decay: Float[Array, ""]


class HybridTD(TwoWeightLearner[HybridState]):
    """HTD(λ), which equals TD(λ) on-policy and adds a gradient correction off-policy.

    With θ `weights`, w `helper`, z `trace` and y `plain_trace`, in the notation of `Terms`:

        z = e z + φ
        y = γλ y + φ
        δ = ρ r − Δφ·θ
        θ += α (δ z + (ρ z·w − y·w) (φ − γφ′))
        w += β (δ z − (y·w) (φ − γφ′))

    Source: Hackman (2012); with traces, White & White (2016).

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        alpha: α, the step size of θ: a number, a schedule or an optax optimiser.
        beta: β, the step size of w, in any of the forms that `alpha` takes.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.HybridTD(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)

    def sparse_form(self) -> SparseForm | None:
        return self._form_with(trace=lambda state: (state.inner.trace, state.plain_trace))

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> HybridState:
        weights = initial_weights(num_features, weights, dtype)
        inner = TwoWeightState.initial(weights, self.alpha, self.beta)
        return HybridState(inner=inner, plain_trace=inner.trace, plain_decay=inner.decay)

    def step(self, state: HybridState, transition: Transition) -> HybridState:
        inner = state.inner
        t = self.terms(transition, inner.weights)
        alpha = step_scale(self.alpha, inner.steps, inner.weights)
        beta = step_scale(self.beta, inner.steps, inner.weights)

        trace = accumulate_trace(inner.trace, inner.decay, t.features)
        plain_trace = accumulate_trace(state.plain_trace, state.plain_decay, t.features)
        error = t.error(inner.weights)
        plain_difference = t.features - t.discount * t.next_features
        plain_prediction = plain_trace @ inner.helper
        weights, memory = add_increments(
            inner.weights,
            (alpha * error) * trace,
            (alpha * (t.rho * (trace @ inner.helper) - plain_prediction)) * plain_difference,
            rule=self.alpha,
            memory=inner.memory,
        )
        helper, helper_memory = add_increments(
            inner.helper,
            (beta * error) * trace,
            (-beta * plain_prediction) * plain_difference,
            rule=self.beta,
            memory=inner.helper_memory,
        )
        return HybridState(
            inner=TwoWeightState(
                weights=weights,
                helper=helper,
                trace=trace,
                decay=t.next_decay,
                steps=inner.steps.plus(1),
                memory=memory,
                helper_memory=helper_memory,
            ),
            plain_trace=plain_trace,
            plain_decay=t.discount * zero_at_episode_end(like(self.lam, error), transition),
        )

    def estimate(self, state: HybridState) -> Estimate:
        return Estimate(evaluation_weights(self.alpha, state.inner.memory, state.inner.weights))
