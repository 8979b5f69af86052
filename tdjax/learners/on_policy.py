"""The base class of the learners that have a trace and do not correct for a behaviour policy."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import Learner, State
from tdjax.core.requirements import Needs
from tdjax.core.transition import Transition, densified
from tdjax.learners.inputs import check_width, on_policy_fields
from tdjax.learners.traces import zero_at_episode_end
from tdjax.numerics.precision import like


class OnPolicyTerms(NamedTuple):
    """One on-policy transition, in the dtype of the weights.

    Attributes:
        features: φ.
        reward: r.
        next_features: φ′, or zeros at a termination.
        discount: γ.
        lam: λ′, which is λ, or 0 if the episode ends at this step.
    """

    features: Float[Array, " feature"]
    reward: Float[Array, ""]
    next_features: Float[Array, " feature"]
    discount: Float[Array, ""]
    lam: Float[Array, ""]


class OnPolicyLearner(Learner[State]):
    """A learner with an eligibility trace, for data whose importance ratios are all 1.

    Another ratio raises an error. Under tracing, where nothing can be raised, it makes the state
    NaN.

    Args:
        lam: λ, the trace decay, in [0, 1].
    """

    needs = Needs(corrects_off_policy=False)
    lam: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0)

    def __check_init__(self) -> None:
        check_range("lam", self.lam, 0, 1)

    def terms(self, transition: Transition, weights: Float[Array, " feature"]) -> OnPolicyTerms:
        """The terms of one transition, in the dtype of `weights`."""
        if not self.takes_sparse:
            transition = densified(transition, weights.dtype)
        features, reward, next_features, discount = on_policy_fields(
            self, transition, weights.dtype
        )
        check_width(features, len(weights))
        lam = zero_at_episode_end(like(self.lam, weights), transition)
        return OnPolicyTerms(features, reward, next_features, discount, lam)
