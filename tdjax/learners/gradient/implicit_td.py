import equinox as eqx
from jaxtyping import Array, Float

from tdjax.core.off_policy import Terms, Weighting
from tdjax.core.schedules import StepSize, as_step_size
from tdjax.learners.gradient.td import TD, TDState


class ImplicitTD(TD):
    """Implicit TD(λ): the step is shortened so that no step size makes it overshoot.

        θ += α / (1 + α ‖o z‖²) δ z

    o is ρ for weighting="error" and else 1. It removes the blow-ups of a large α, not those of
    off-policy data. The step size is part of the equation, so `alpha` cannot be an optimiser.

    Source: Tamar, Toulis, Mannor & Airoldi (2014).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.ImplicitTD(lam=0.5, alpha=1000), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def size(self, state: TDState, t: Terms, trace: Float[Array, " feature"]) -> Float[Array, ""]:
        alpha = super().size(state, t, trace)
        return alpha / (1 + alpha * t.own_weight**2 * (trace @ trace))
