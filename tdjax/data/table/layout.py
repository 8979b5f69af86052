"""Every decision on how a table is read, with who made it. Notes and warnings come from here."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from tdjax.data.steps import Doubt
from tdjax.data.table.options import HELP, Options

STATED, GUESSED = "stated", "guessed"
ENDS = ("terminated", "truncated", "done")
ROLES = (
    *("reward", "episode", "step", "order_by", "episode_start", *ENDS),
    *("action", "behavior_prob", "target_prob", "rho"),
)
# The options that settle a topic, where that is not just the option of the same name.
_OPTIONS_FOR = {
    "state": ("features", "state"),
    "next_state": ("next_features", "next_state"),
    **dict.fromkeys(["step", "order_by", "order"], ("step", "order_by")),
    "boundaries": ("episode", "episode_start", "time_limit"),
    "unnumbered": ("reward_on",),
    "ends": ("ends", "time_limit", *ENDS),
    "shortened": ("next_features", "next_state"),
    "policy": ("target_action", "target_prob", "rho"),
    "densities": ("action",),
}


class Decision(NamedTuple):
    """A topic's value, and a sentence on it if users need one.

    `origin` is "stated", "guessed", or the library that defines it. It is empty for a plain fact.
    """

    topic: str
    value: object
    text: str = ""
    origin: str = ""

    @property
    def options(self) -> tuple[str, ...]:
        return _OPTIONS_FOR.get(self.topic, (self.topic,) * (self.topic in HELP))


Finding: TypeAlias = Decision | Doubt


def fact(text: str) -> Decision:
    return Decision("note", None, text)


class Library(NamedTuple):
    """What a library's source says of its logs.

    Attributes:
        options: those that its fields imply. The user's outrank them.
        omits_cut_offs: the step at which an episode is cut off is left out, with its mark.
        hides_time_limit: its mark of termination is also true at a time limit.
    """

    name: str = ""
    options: Options = {}
    omits_cut_offs: bool = False
    hides_time_limit: bool = False


class Boundaries(NamedTuple):
    """Where episodes begin, in a table with no episode column. By default it is one stream."""

    at_restarts: bool = False
    after_marks: tuple[str, ...] = ()
    after_runs_of_marks: tuple[str, ...] = ()
    at_marks: tuple[str, ...] = ()
    at_jumps: bool = False
    every_rows: int = 0
    after_steps: int = 0


# A test of an episode, and whether one that passes it terminated. The test is a column that marks
# it, or its number of steps, or None for any episode.
EndRule: TypeAlias = tuple[str | int | None, bool]
# The columns that hold a new policy's choices, or a function of the states.
Policy: TypeAlias = tuple[str, ...] | Callable[[np.ndarray], object]


class Layout:
    """Each decision's value is the attribute named by its topic. None of them can be changed."""

    discount: float | None
    library: Library = Library()
    reward: str  # Each of ROLES is a column's name. All but the reward may be None.
    episode: str | None
    step: str | None
    order_by: str | None
    episode_start: str | None
    terminated: str | None
    truncated: str | None
    done: str | None
    action: str | None
    behavior_prob: str | None
    target_prob: str | None
    rho: str | None
    target_action: Policy
    state: tuple[str, ...]
    next_state: tuple[str, ...]
    is_discrete: bool
    words: tuple[str, ...]  # The features that become one-hot.
    unused: tuple[str, ...]
    named_groups: tuple[str, ...]  # Further columns that the user named to tell episodes apart.
    environment: tuple[str, ...]
    boundaries: Boundaries = Boundaries()
    unnumbered: float | None = None  # The time given to rows that have none, if any do.
    after_end: str
    reward_on: str
    actions_arrive: bool  # Whether an action stands in the row of the state that it led to.
    last_rows_close: bool  # Whether any last row with no reward or action holds just a state.
    ends: tuple[EndRule, ...]  # The first rule that applies decides. Otherwise it was cut off.
    shortened: np.ndarray  # The episodes whose last step is left out.
    densities: bool
    choices_arrive: bool
    choice_names: tuple[str, ...]  # The action of each column of `target_action`.

    findings: tuple[Finding, ...]
    lineage: object  # It is shared by a layout and those that add to it, which cannot disagree.

    def __init__(self, *findings: Finding, lineage: object = None) -> None:
        values = {each.topic: each.value for each in findings if isinstance(each, Decision)}
        vars(self).update(values, findings=findings, lineage=lineage or object())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A layout is frozen.")

    def adding(self, finding: Finding) -> "Layout":
        return Layout(*self.findings, finding, lineage=self.lineage)

    @property
    def end_columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.terminated, self.truncated, self.done)))

    @property
    def time(self) -> str | None:
        return self.step or self.order_by

    @property
    def acting(self) -> str | None:
        """A column that is blank in the rows where no action was taken."""
        return self.action or self.behavior_prob or self.rho

    @property
    def decisions(self) -> list[Decision]:
        return [each for each in self.findings if isinstance(each, Decision) and each.text]

    @property
    def doubts(self) -> list[str]:
        return [each for each in self.findings if isinstance(each, Doubt)]

    @property
    def notes(self) -> list[str]:
        notes = []
        for are_roles, group in itertools.groupby(self.decisions, lambda d: d.topic in ROLES):
            if are_roles:
                parts = (f"{each.topic.replace('_', ' ')} is {each.value!r}" for each in group)
                notes.append(f"Columns: {', '.join(parts)}.")
            else:
                notes += [each.text for each in group]
        return notes + self.doubts
