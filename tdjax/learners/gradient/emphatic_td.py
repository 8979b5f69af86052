from jaxtyping import ArrayLike, DTypeLike, PRNGKeyArray

from tdjax.core.learner import Estimate, initial_weights
from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.emphasis import EmphaticLearner, EmphaticState
from tdjax.learners.gradient.base import GradientLearner, TDState
from tdjax.learners.optimisers import add_increments, evaluation_weights, step_scale
from tdjax.learners.traces import accumulate_trace
from tdjax.numerics.precision import like


class EmphaticTD(EmphaticLearner[EmphaticState[TDState]], GradientLearner[EmphaticState[TDState]]):
    """Emphatic TD(λ), which reweights the states so that its mean update is stable off-policy.

    With θ `weights`, z `trace`, F `follow_on` and M `emphasis`, in the notation of `Terms`:

        F = β ρ⁻ F + i
        M = λ i + (1 − λ) F
        z = e z + M φ
        δ = ρ r − Δφ·θ
        θ += α δ z

    ρ⁻ is the ratio of the step before. The interest i ≥ 0 says how much the value of the state left
    matters. It is the transition's further field `interest`, or 1 if there is none.

    Source: Sutton, Mahmood & White (2016); β from Hallak, Tamar, Munos & Mannor (2016).

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        alpha: α, the step size of θ: a number, a schedule or an optax optimiser.
        beta: β, the decay of F, which is γ by default. A smaller one has less variance and less
            stability, and 0 gives M = i.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticTD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    def sparse_form(self) -> SparseForm | None:
        return self._form_with(
            trace=lambda state: state.inner.trace, weights=lambda state: state.inner.weights
        )

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> EmphaticState[TDState]:
        weights = initial_weights(num_features, weights, dtype)
        inner, zero = TDState.initial(weights, self.alpha), like(0, weights)
        return EmphaticState(inner=inner, follow_on=zero, follow_on_decay=zero)

    def step(self, state: EmphaticState[TDState], transition: Transition) -> EmphaticState[TDState]:
        inner = state.inner
        t = self.terms(transition, inner.weights)
        alpha = step_scale(self.alpha, inner.steps, inner.weights)

        follow_on, emphasis = self._follow_on_and_emphasis(state, transition)
        trace = accumulate_trace(inner.trace, inner.decay, emphasis * t.features)
        error = t.error(inner.weights)
        weights, memory = add_increments(
            inner.weights, (alpha * error) * trace, rule=self.alpha, memory=inner.memory
        )
        return EmphaticState(
            inner=TDState(
                weights=weights,
                trace=trace,
                decay=t.next_decay,
                steps=inner.steps.plus(1),
                memory=memory,
            ),
            follow_on=follow_on,
            follow_on_decay=self._follow_on_decay(t, transition),
        )

    def estimate(self, state: EmphaticState[TDState]) -> Estimate:
        return Estimate(evaluation_weights(self.alpha, state.inner.memory, state.inner.weights))
