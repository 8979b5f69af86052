"""The follow-on trace, which the emphatic learners share."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from tdjax.core import traces
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.off_policy import OffPolicyLearner, Terms, Weighting
from tdjax.core.precision import like
from tdjax.core.transition import Transition


class FollowOn(NamedTuple):
    """What the last step hands on: its F, and the decay βρ."""

    value: Float[Array, ""]
    decay: Float[Array, ""]


class Emphatic(OffPolicyLearner):
    """Each state's update has the emphasis λ + (1 − λ)F, where F = 1 + βρ_{i−1}F.

    Attributes:
        beta: β, the follow-on trace's decay: γ by default. A smaller one trades some of the
            stability for less variance (Hallak, Tamar, Munos & Mannor 2016), and 0 is plain TD.
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    beta: Float[ArrayLike, ""] | None = eqx.field(converter=as_leaf, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_range("beta", 0 if self.beta is None else self.beta, 0, 1)

    def follow_on_decay(self, t: Terms, transition: Transition) -> Float[Array, "*steps"]:
        beta = t.discount if self.beta is None else like(self.beta, t.rho)
        return traces.carried(beta * t.rho, transition)

    def emphasis(self, follow_on: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        lam = like(self.lam, follow_on)
        return lam + (1 - lam) * follow_on
