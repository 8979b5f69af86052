"""Steps whose observations are not yet features. Every reader produces this form."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tdjax.core.checks import check_range

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from tdjax.core.transition import Transition
    from tdjax.data.batch_map import BatchMap


class Steps(NamedTuple):
    """Whole episodes, one after another, each in order.

    The last step of every episode is `terminated` or `truncated`, and never both. After a
    termination, `next_observations` is a placeholder that any feature map accepts.
    """

    observations: Shaped[np.ndarray, "step ..."]
    rewards: Float[np.ndarray, " step"]
    next_observations: Shaped[np.ndarray, "step ..."]
    terminated: Bool[np.ndarray, " step"]
    truncated: Bool[np.ndarray, " step"]
    rho: Float[np.ndarray, " step"]

    @property
    def starts(self) -> Int[np.ndarray, " episode"]:
        """The index of each episode's first step."""
        return np.flatnonzero(np.append(True, (self.terminated | self.truncated)[:-1]))

    def transitions(self, features: "BatchMap | None", discount: float) -> "Transition":
        """`features` takes a batch of observations. Without it, they are the features."""
        from tdjax.core.transition import Transition, as_stack
        from tdjax.data.batch_map import apply_map

        check_range("discount", discount, 0, 1)
        here, there = (apply_map(features, x) for x in (self.observations, self.next_observations))
        discounts, ends = np.where(self.terminated, 0, discount), self.terminated | self.truncated
        return as_stack(Transition._make([here, self.rewards, there, discounts, self.rho, ends]))


class Actions(NamedTuple):
    """The action of each step, beside what the policy to evaluate would have done.

    Attributes:
        labels: the text of each action.
        taken: the index of each step's logged action.
        target: π(a|s) for each step and action.
        next_target: π(a|s′), with an empty row after a termination and where it is not known.
        has_ratios: whether the behaviour's probabilities were given. If not, `Steps.rho` is all 1.
    """

    labels: list[str]
    taken: Int[np.ndarray, " step"]
    target: "csr_array"
    next_target: "csr_array"
    has_ratios: bool = False

    def target_of_taken(self) -> Float[np.ndarray, " step"]:
        """The target's probability of each logged action."""
        return np.asarray(self.target[np.arange(len(self.taken)), self.taken]).ravel()


class Doubt(str):
    """A note which says that the table may have been misread."""


class Log(NamedTuple):
    """The steps of a table, with notes on how it was read.

    Attributes:
        steps: observations are floats shaped (steps, columns), or codes shaped (steps,).
        columns: the name of each column of the observations, or of the one that holds states.
        labels: for discrete states, the text of each code; else None.
        notes: how the file was read, in plain sentences.
        actions: given if the target's probability of every action is known.
        words: for each feature that became one-hot, its words. The columns are named FEATURE=WORD.
    """

    steps: Steps
    columns: list[str]
    labels: list[str] | None
    notes: list[str]
    actions: Actions | None = None
    words: dict[str, list[str]] = {}

    @property
    def warnings(self) -> list[str]:
        """The notes which say that the table may have been misread."""
        return [str(note) for note in self.notes if isinstance(note, Doubt)]
