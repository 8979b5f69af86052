import equinox as eqx

from tdjax.core.off_policy import Weighting
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import TwoWeightState, after_step
from tdjax.learners.gradient.gtd2 import GTD2


class ProximalGTD2(GTD2):
    """GTD2 by mirror-prox: a trial step, then the real one in the direction found at the trial.

        (θ̃, w̃) = (θ, w) + GTD2's change at (θ, w)
        (θ, w) += GTD2's change at (θ̃, w̃)

    Source: Liu et al. (2015); with traces, Ghiassian & Sutton (2021).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.ProximalGTD2(lam=0.5, alpha=0.1, beta=0.1), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    simultaneous: bool = eqx.field(static=True, default=True, kw_only=True)

    def step(self, state: TwoWeightState, transition: Transition) -> TwoWeightState:
        t = self.terms(transition, state.weights)
        trace = state.decay * state.trace + t.features
        trial = self.update(state, state, t, trace)
        return after_step(self.update(state, trial, t, trace), t, trace)
