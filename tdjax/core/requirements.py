"""Checks that refuse data which a learner cannot use.

A learner states its needs in optional attributes:
    corrects_off_policy: false if every ratio must be 1.
    off_policy_twin: the learner to suggest when a ratio is not 1.
    waits_for: "an episode's end" or "a termination", if it learns nothing before one.
    needs_target_prob: true if it must be given an `ActionTransition`.
    averages_rewards: true if its reward rate is the mean of the rewards that it is given.

A learner that holds others has their needs too, except where its own class states the attribute.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import ArrayLike

from tdjax.core.errors import InputError
from tdjax.core.transition import Transition, refuse_rows
from tdjax.tracing.tracers import is_traced

RATIO_ROUNDING = 1e-5


def inner_learners(learner: object) -> list[object]:
    """The learners in this one's fields, including those inside tuples, lists and dicts."""

    def is_learner(part: object) -> bool:
        return all(callable(getattr(part, name, None)) for name in ("init", "step", "estimate"))

    fields = learner if isinstance(learner, tuple) else getattr(learner, "__dict__", {}).values()
    parts = jax.tree.leaves(list(fields), is_learner)
    return [part for part in parts if is_learner(part) and not isinstance(part, type)]


def check_data(learner: object, data: Transition, whole: bool = True) -> None:
    """Refuse ratios, truncations or a lack of episode ends, if the learner cannot handle them.

    `whole` is false for a piece of a longer run, which need not contain an episode's end.
    """
    check_ratios(learner, data.rho)
    for waiting in _waiting(learner):
        if is_traced((data.discount, data.last)):
            return
        discount, last = np.asarray(data.discount), np.asarray(data.last)
        if _waits_for(waiting) == "a termination":
            remedy = (
                f"That episode is cut off, so its return is unknown, and {type(waiting).__name__} "
                "does not bootstrap. Use VarianceLSTD."
            )
            refuse_rows("last", last, last & (discount > 0), remedy)
        if whole and not (last | (discount == 0)).any():
            refuse_endless(waiting)


def refuse_endless(learner: object) -> None:
    for waiting in _waiting(learner):
        raise InputError(
            f"This {type(waiting).__name__} learns only at {_waits_for(waiting)}, and the data has "
            "none. Use VarianceLSTD, or VarianceTD with per='step'."
        )


def refuse_truncation(learner: object, cause: str) -> None:
    for waiting in _waiting(learner):
        if getattr(waiting, "waits_for", None) == "a termination":
            raise InputError(
                f"{cause} cuts episodes off, so their returns are unknown, and "
                f"{type(waiting).__name__} does not bootstrap. Use VarianceLSTD."
            )


def refuse_greedy_target(learner: object) -> None:
    for each in _deciding(learner, "averages_rewards"):
        if getattr(each, "averages_rewards", False):
            raise InputError(
                f"{type(each).__name__} learns the reward rate of the policy that explores, so "
                "with target='greedy' its action values grow without bound. For average-reward "
                "Q-learning use td.CenteredTD with discount=1, or keep this learner and use "
                "target='sampled' or 'expected'."
            )


def check_ratios(learner: object, rho: ArrayLike) -> None:
    if not is_traced(rho) and (remedy := _on_policy_remedy(learner)):
        rho = np.asarray(rho)
        refuse_rows("rho", rho, np.abs(rho - 1) > RATIO_ROUNDING, remedy)


def refuse_off_policy(learner: object, cause: str) -> None:
    if remedy := _on_policy_remedy(learner):
        raise InputError(f"The data is off-policy: {cause}. {remedy}")


def _on_policy_remedy(learner: object) -> str | None:
    """The error message for ratios other than 1, or None if the learner can use them."""
    for each in _deciding(learner, "corrects_off_policy"):
        if getattr(each, "corrects_off_policy", True):
            continue
        twin = getattr(each, "off_policy_twin", "an off-policy learner such as LSTD")
        remedy = (
            f"{type(each).__name__} learns on-policy and does not correct for ratios. Give it data "
            f"from the policy to evaluate, or use {twin}."
        )
        if each is not learner:
            remedy += (
                f" If the {type(learner).__name__} around it applies the ratios itself, set "
                "corrects_off_policy = True on that class."
            )
        return remedy
    return None


def _waiting(learner: object) -> list[object]:
    return [each for each in _deciding(learner, "waits_for") if _waits_for(each)]


def _waits_for(learner: object) -> str | None:
    return getattr(learner, "waits_for", None)


def _deciding(learner: object, attribute: str) -> Iterator[object]:
    """The learner, and then those inside it, unless the user's own class sets `attribute`."""
    yield learner
    own = (kind for kind in type(learner).__mro__ if not kind.__module__.startswith("tdjax."))
    if not any(attribute in getattr(each, "__dict__", ()) for each in (learner, *own)):
        for inner in inner_learners(learner):
            yield from _deciding(inner, attribute)
