"""Learners that do not correct for a behaviour policy, and must never be given one."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tdjax.core import traces
from tdjax.core.checks import as_leaf, check_range, is_traced
from tdjax.core.errors import InputError
from tdjax.core.learner import Learner
from tdjax.core.precision import like
from tdjax.core.transition import Transition, refuse_rows

_ROUNDING = 1e-5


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
        check_ratios(self, transition.rho)
        features, reward, next_features, discount, rho = traces.in_dtype(transition, weights.dtype)
        reward = jnp.where(jnp.abs(rho - 1) <= _ROUNDING, reward, jnp.nan)
        lam = traces.carried(like(self.lam, weights), transition)
        return features, reward, next_features, discount, lam


def _remedy(learner: Any) -> str:
    return (
        f"{type(learner).__name__} learns on-policy and does not correct for ratios. Give it data "
        "from the policy to evaluate, or use an off-policy learner such as LSTD."
    )


def check_ratios(learner: Any, rho: Any) -> None:
    if not (getattr(learner, "corrects_off_policy", True) or is_traced(rho)):
        rho = np.asarray(rho)
        refuse_rows("rho", rho, np.abs(rho - 1) > _ROUNDING, _remedy(learner))


def refuse_off_policy(learner: Any, cause: str) -> None:
    if not getattr(learner, "corrects_off_policy", True):
        raise InputError(f"The data is off-policy: {cause}. {_remedy(learner)}")
