import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike, PRNGKeyArray

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.emphasis import EmphaticLearner, EmphaticState
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.lstd import LSTDState
from tdjax.learners.least_squares.rounding import RoundingMonitor
from tdjax.numerics.precision import like


class EmphaticLSTD(
    EmphaticLearner[EmphaticState[LSTDState]], RecursiveLearner[EmphaticState[LSTDState]]
):
    """The fixed point of `EmphaticTD`, by recursive least squares.

    With θ `weights`, C `inverse`, z `trace`, F `follow_on`, M `emphasis` and K `gain`, in the
    notation of `Terms`:

        F = β ρ⁻ F + i
        M = λ i + (1 − λ) F
        z = e z + M φ
        K = C z / (1 + Δφ·C z)
        θ += (ρ r − Δφ·θ) K
        C −= K (Cᵀ Δφ)ᵀ

    ρ⁻ is the ratio of the step before. The interest i ≥ 0 says how much the value of the state left
    matters. It is the transition's further field `interest`, or 1 if there is none.

    Source: Yu (2015).

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        initial_scale: the inverse starts at this times the identity, which amounts to a ridge of
            1/`initial_scale` around the initial weights.
        beta: β, the decay of F, which is γ by default. A smaller one has less variance and less
            stability, and 0 gives M = i.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticLSTD(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> EmphaticState[LSTDState]:
        weights = initial_weights(num_features, weights, dtype)
        inverse = self.initial_inverse(weights)
        inner = LSTDState(
            weights=weights,
            inverse=inverse,
            trace=jnp.zeros_like(weights),
            decay=like(0, weights),
            load=RoundingMonitor.initial(inverse),
        )
        return EmphaticState(inner=inner, follow_on=inner.decay, follow_on_decay=inner.decay)

    def step(
        self, state: EmphaticState[LSTDState], transition: Transition
    ) -> EmphaticState[LSTDState]:
        inner = state.inner
        t = self.terms(transition, inner.weights)

        follow_on, emphasis = self._follow_on_and_emphasis(state, transition)
        emphasised = emphasis * t.features
        trace = inner.decay * inner.trace + emphasised
        direction = inner.inverse @ trace
        divisor = 1 + t.difference @ direction
        gain = direction * (1 / divisor)
        weights = inner.weights + t.error(inner.weights) * gain
        inverse = inner.inverse - jnp.outer(gain, t.difference @ inner.inverse)

        load = inner.load.after_lstd(emphasised, t.difference, trace, divisor, self.initial_scale)
        return EmphaticState(
            inner=LSTDState(
                weights=weights, inverse=inverse, trace=trace, decay=t.next_decay, load=load
            ),
            follow_on=follow_on,
            follow_on_decay=self._follow_on_decay(t, transition),
        )
