import equinox as eqx
import jax.numpy as jnp

from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import OneWeightLearner, TDState
from tdjax.learners.off_policy import Weighting
from tdjax.learners.optimisers import StepRule, step_scale
from tdjax.learners.schedules import as_step_size
from tdjax.learners.traces import accumulate_trace


class ImplicitTD(OneWeightLearner):
    """Implicit TD(λ), which shortens its step so that no step size makes it overshoot.

    With θ `weights` and z `trace`, in the notation of `Terms`:

        z = e z + φ
        δ = ρ r − Δφ·θ
        θ += α / (1 + α o ‖z‖²) δ z

    This prevents the divergence that a large α causes, but not the divergence that off-policy data
    causes. The step size is part of the equation, so `alpha` cannot be an optimiser.

    Source: Tamar, Toulis, Mannor & Airoldi (2014).

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        alpha: α, the step size: a number or a schedule.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.ImplicitTD(lam=0.5, alpha=1000), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    alpha: StepRule = eqx.field(converter=as_step_size, kw_only=True)

    def sparse_form(self) -> SparseForm | None:
        return self._form_with(trace=lambda state: state.trace)

    def step(self, state: TDState, transition: Transition) -> TDState:
        t = self.terms(transition, state.weights)
        alpha = step_scale(self.alpha, state.steps, state.weights)

        trace = accumulate_trace(state.trace, state.decay, t.features)
        error = t.error(state.weights)
        # ‖z‖² overflows long before z does, and 0 · ∞ would be NaN.
        squared_norm = jnp.where(alpha * t.own_weight > 0, trace @ trace, 0)
        weights = (
            state.weights + (alpha / (1 + alpha * t.own_weight * squared_norm) * error) * trace
        )
        return TDState(
            weights=weights, trace=trace, decay=t.next_decay, steps=state.steps.plus(1), memory=()
        )
