"""Data that a learner cannot use is refused, never ignored.

A learner states its needs in optional attributes:
    corrects_off_policy: false if every ratio must be 1.
    off_policy_twin: what to suggest in that case.
    waits_for: "an episode's end" or "a termination", if it learns nothing before one.
"""

from typing import Any

import numpy as np

from tdjax.core.checks import is_traced
from tdjax.core.errors import InputError
from tdjax.core.transition import Transition, refuse_rows

RATIO_ROUNDING = 1e-5


def check_data(learner: Any, data: Transition, whole: bool = True) -> None:
    """`whole` is false for a piece of a longer run, which need not hold an episode's end."""
    check_ratios(learner, data.rho)
    awaited = getattr(learner, "waits_for", None)
    if not awaited or is_traced((data.discount, data.last)):
        return
    discount, last = np.asarray(data.discount), np.asarray(data.last)
    if awaited == "a termination":
        remedy = (
            f"That episode is cut off, so its return is unknown, and {type(learner).__name__} "
            "does not bootstrap. Use VarianceLSTD."
        )
        refuse_rows("last", last, last & (discount > 0), remedy)
    if whole and not (last | (discount == 0)).any():
        refuse_endless(learner)


def refuse_endless(learner: Any) -> None:
    if awaited := getattr(learner, "waits_for", None):
        raise InputError(
            f"This {type(learner).__name__} learns only at {awaited}, and the data has none. "
            "Use VarianceLSTD, or VarianceTD with per='step'."
        )


def check_ratios(learner: Any, rho: Any) -> None:
    if not (getattr(learner, "corrects_off_policy", True) or is_traced(rho)):
        rho = np.asarray(rho)
        refuse_rows("rho", rho, np.abs(rho - 1) > RATIO_ROUNDING, _remedy(learner))


def refuse_off_policy(learner: Any, cause: str) -> None:
    if not getattr(learner, "corrects_off_policy", True):
        raise InputError(f"The data is off-policy: {cause}. {_remedy(learner)}")


def _remedy(learner: Any) -> str:
    twin = getattr(learner, "off_policy_twin", "an off-policy learner such as LSTD")
    return (
        f"{type(learner).__name__} learns on-policy and does not correct for ratios. Give it data "
        f"from the policy to evaluate, or use {twin}."
    )
