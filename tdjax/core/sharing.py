"""Telling a learner of many predictions which of them have the same discounts and ratios."""

import copy
from typing import Self

import equinox as eqx

from tdjax.core.columns import Groups
from tdjax.core.learner import Learner, State


class SharingLearner(Learner[State]):
    """A step sees only traced columns, so the groups are found beforehand, in the whole stack."""

    _groups: Groups = eqx.field(static=True, default=(), init=False, repr=False)

    def _told_of(self, groups: Groups) -> Self:
        told = copy.copy(self)
        vars(told)["_groups"] = groups
        return told


def told_of(learner: Learner[State], groups: Groups) -> Learner[State]:
    """The learner, for data with these groups. A wrapper is not told, as it may change the data."""
    tell = getattr(type(learner), "_told_of", None)
    return tell(learner, groups) if tell else learner
