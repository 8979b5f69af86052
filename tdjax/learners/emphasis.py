"""The follow-on trace and the emphasis, which the emphatic learners share."""

from typing import Generic, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import State
from tdjax.core.transition import Transition
from tdjax.learners.off_policy import OffPolicyLearner, Terms, Weighting
from tdjax.learners.traces import accumulate_trace, zero_at_episode_end
from tdjax.numerics.invalid import nan_unless
from tdjax.numerics.precision import like
from tdjax.tracing.tracers import is_traced


class EmphaticState(NamedTuple, Generic[State]):
    """The state of TD or LSTD as `inner`, with the follow-on trace F and its next decay βρ."""

    inner: State
    follow_on: Float[Array, ""]
    follow_on_decay: Float[Array, ""]


class EmphaticLearner(OffPolicyLearner[State]):
    """A learner whose trace accumulates Mφ instead of φ, where M is the emphasis.

        F = β ρ⁻ F + i
        M = λ i + (1 − λ) F

    ρ⁻ is the ratio of the step before, or 0 at an episode's start. The interest i says how much the
    value of the state left matters. It is the transition's field `interest`, or 1 if there is none.
    A negative interest raises an error. Under tracing, where nothing can be raised, it makes the
    state NaN.

    Args:
        beta: β, the decay of the follow-on trace, which is γ by default. A smaller one trades some
            stability for less variance (Hallak, Tamar, Munos & Mannor 2016), and 0 gives M = i.
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    beta: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_range("beta", 0 if self.beta is None else self.beta, 0, 1)

    def _follow_on_and_emphasis(
        self, state: EmphaticState, transition: Transition
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """F and M at this step."""
        lam = like(self.lam, state.follow_on)
        given = getattr(transition, "interest", None)
        interest = like(1, lam) if given is None else _checked_interest(given, lam)
        follow_on = accumulate_trace(state.follow_on, state.follow_on_decay, interest)
        return follow_on, (lam if given is None else lam * interest) + (1 - lam) * follow_on

    def _follow_on_decay(self, t: Terms, transition: Transition) -> Float[Array, ""]:
        """βρ, by which F decays at the next step, or 0 if the episode ends here."""
        beta = t.discount if self.beta is None else like(self.beta, t.rho)
        return zero_at_episode_end(beta * t.rho, transition)


def _checked_interest(interest: Float[ArrayLike, ""], reference: Array) -> Float[Array, ""]:
    """i in the dtype of `reference`. A negative one raises an error, or is NaN if it is traced."""
    if not is_traced(interest):
        check_range("interest", np.asarray(interest, float), 0)
    interest = like(interest, reference)
    return nan_unless(interest >= 0, interest)
