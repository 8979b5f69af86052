"""Learners that do not correct for a behaviour policy, and must never be given one."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import Learner
from tdjax.core.precision import like
from tdjax.core.requirements import RATIO_ROUNDING, check_ratios
from tdjax.core.transition import Transition, densified


class OnPolicyLearner(Learner):
    """A learner with a trace decay `lam`, for data whose ratios are all 1.

    Another ratio is an error. Under tracing, where nothing can be raised, it makes the state NaN.
    """

    corrects_off_policy: ClassVar[bool] = False
    lam: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0)

    def __check_init__(self) -> None:
        check_range("lam", self.lam, 0, 1)

    def terms(self, transition: Transition, weights: Array) -> tuple[Array, ...]:
        """φ, r, φ′ (zeros at a termination), γ and λ′, in the dtype of `weights`."""
        transition = densified(transition, weights.dtype)
        lam = traces.carried(like(self.lam, weights), transition)
        return *on_policy_fields(self, transition, weights.dtype), lam


def on_policy_fields(learner: Any, transition: Transition, dtype: DTypeLike) -> tuple[Any, ...]:
    """φ, r, φ′ and γ, where r is NaN if a traced ratio is not 1."""
    check_ratios(learner, transition.rho)
    features, reward, next_features, discount, rho = traces.in_dtype(transition, dtype)
    reward = jnp.where(jnp.abs(rho - 1) <= RATIO_ROUNDING, reward, jnp.nan)
    return features, reward, next_features, discount
