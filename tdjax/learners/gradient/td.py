import equinox as eqx
from jaxtyping import ArrayLike, Float

from tdjax.core.checks import as_leaf, check_flag
from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import OneWeightLearner, TDState
from tdjax.learners.optimisers import add_increments, step_scale
from tdjax.learners.projection import check_radius, within_radius
from tdjax.learners.traces import accumulate_trace


class TD(OneWeightLearner):
    """Off-policy TD(λ). It is the cheapest learner, and it can diverge off-policy.

    With θ `weights` and z `trace`, in the notation of `Terms`:

        z = e z + φ
        δ = ρ r − Δφ·θ
        θ += α δ z

    Source: Geist & Scherrer (2014), Algorithm 5; replacing traces from Singh & Sutton (1996).

    Args:
        lam: λ, the trace decay, in [0, 1].
        weighting: whether ρ weights the "target" alone or the whole "error".
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        alpha: α, the step size of θ: a number, a schedule or an optax optimiser.
        replacing: if true, z = max(e z, φ). This is meant for binary features, such as tiles.
        radius: if given, θ is projected onto the ball of this radius after each step. That keeps
            it bounded where off-policy TD diverges, but does not make it converge there.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    replacing: bool = eqx.field(static=True, default=False, kw_only=True)
    radius: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_flag("replacing", self.replacing)
        check_radius("radius", self.radius)

    def sparse_form(self) -> SparseForm | None:
        return self._form_with(
            trace=lambda state: state.trace,
            weights=(lambda state: state.weights) if self.radius is None else None,
            replacing=self.replacing,
        )

    def step(self, state: TDState, transition: Transition) -> TDState:
        t = self.terms(transition, state.weights)
        alpha = step_scale(self.alpha, state.steps, state.weights)

        trace = accumulate_trace(state.trace, state.decay, t.features, replacing=self.replacing)
        error = t.error(state.weights)
        weights, memory = add_increments(
            state.weights, (alpha * error) * trace, rule=self.alpha, memory=state.memory
        )
        return TDState(
            weights=within_radius(weights, self.radius),
            trace=trace,
            decay=t.next_decay,
            steps=state.steps.plus(1),
            memory=memory,
        )
