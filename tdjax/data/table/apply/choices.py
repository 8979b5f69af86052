"""The logged actions, beside what a new policy would have done in the same states."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from scipy.sparse import csr_array, vstack

from tdjax.core.errors import InputError
from tdjax.data.steps import Actions, Steps
from tdjax.data.table.cells.labels import distinct
from tdjax.data.table.cells.spelling import label_text
from tdjax.data.table.formats.frames import as_pandas
from tdjax.data.table.sheet import listed, name_key

PolicyFunction = Callable[[np.ndarray], object]

_STATES_AT_ONCE = 65_536
# Rounding to two decimals moves each probability by at most this.
_ROUNDING = 0.005


class Choices(NamedTuple):
    """A policy's probabilities, with a row for each state and a column for each of `actions`.

    A row is empty where the choice is not known. `lists_all` says that `actions` are meant to be
    all that there are, and not only those that the policy takes.
    """

    probabilities: csr_array
    actions: list[str]
    lists_all: bool

    @classmethod
    def from_codes(cls, codes: Int[np.ndarray, " row"], actions: list[str]) -> "Choices":
        """One certain action in each row. The code -1 stands for an unknown one."""
        known = codes >= 0
        entries = np.ones(known.sum()), codes[known], np.append(0, np.cumsum(known))
        return cls(csr_array(entries, shape=(len(codes), len(actions))), actions, False)

    @classmethod
    def from_table(cls, table: Float[np.ndarray, "row action"], actions: list[str]) -> "Choices":
        """Rounded probabilities are scaled to sum to 1. Any other row counts as unknown."""
        table = np.nan_to_num(table)
        sums = table.sum(1)
        valid = (np.abs(sums - 1) <= sum_tolerance(len(actions))) & (table >= 0).all(1)
        return cls(csr_array(table / np.where(valid, sums, np.inf)[:, None]), actions, True)

    @property
    def unknown(self) -> np.ndarray:
        return np.diff(self.probabilities.indptr) == 0


def sum_tolerance(num_actions: int) -> float:
    """How far from 1 the rounded probabilities of this many actions may sum."""
    return min(0.1, _ROUNDING * num_actions) + 1e-9


def find_actions(wanted: list[str], known: list[str], others: list[str]) -> list[int]:
    """Give each wanted action its index among the known ones, or -1.

    Case and punctuation are ignored, unless they tell apart two known actions or two `others`, as
    in "x+" and "x-".
    """
    exact = {action: index for index, action in enumerate(known)}
    spellings = Counter(map(name_key, known)) | Counter(map(name_key, others))
    loose = {name_key(a): exact[a] for a in known if a[:1].isalpha() and spellings[name_key(a)] < 2}
    return [exact.get(action, loose.get(name_key(action), -1)) for action in wanted]


def action_text(action: object) -> str:
    """True is the action 1, since a comparison is the usual way to compute one of two actions."""
    text = label_text(action)
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def join(parts: list[Choices]) -> Choices:
    """The rows of all the parts, one after another."""
    actions = list(dict.fromkeys(action for part in parts for action in part.actions))
    column = {action: index for index, action in enumerate(actions)}
    tables = [_move_columns(p, [column[a] for a in p.actions], len(actions)) for p in parts]
    return Choices(csr_array(vstack(tables, format="csr")), actions, parts[0].lists_all)


def align(
    logged: list[str],
    taken: Int[np.ndarray, " step"],
    choices: Choices,
    here: Int[np.ndarray, " step"],
    there: Int[np.ndarray, " step"],
    source: str,
) -> Actions:
    """Give the log and the new policy one numbering of the actions.

    `taken` indexes `logged`. `here` and `there` are the rows of `choices` for each step's state and
    next state, where -1 stands for none. Errors call the new policy `source`.
    """
    code = {action: index for index, action in enumerate(logged)}
    found = zip(choices.actions, find_actions(choices.actions, logged, choices.actions))
    columns = [code.setdefault(action, len(code)) if at < 0 else at for action, at in found]
    missing = [logged[index] for index in sorted(set(range(len(logged))) - set(columns))]
    if choices.lists_all and missing:
        raise InputError(
            f"The log has the action {missing[0]!r}, but {source} gives probabilities only for "
            f"{listed(choices.actions)}. Number the actions from 0 for a list of probabilities, "
            "or name each probability as its action is spelt in the log."
        )
    if len(missing) == len(logged):
        raise InputError(
            f"The log has the actions {listed(logged)}, but {source} takes none of them: it takes "
            f"{listed(choices.actions)}. Spell actions as the log does. To give probabilities, "
            "give one for every action."
        )
    table = _move_columns(choices, columns, len(code))
    table.resize((len(table.indptr), len(code)))  # Row -1 is empty.
    return Actions(list(code), taken, table[here], table[there])


def call_policy(
    policy: PolicyFunction, steps: Steps, labels: list[str] | None
) -> tuple[Choices, np.ndarray, np.ndarray]:
    """The function's choices, and their rows for each step's state and next state."""
    count = len(steps.rewards)
    if labels is not None:
        choices = _call(policy, _as_given(labels))
        return choices, steps.observations, np.where(steps.terminated, -1, steps.next_observations)
    cuts = np.flatnonzero(steps.truncated)
    parts = [
        _call(policy, observations[rows[first : first + _STATES_AT_ONCE]])
        for observations, rows in [
            (steps.observations, np.arange(count)),
            (steps.next_observations, cuts),
        ]
        for first in range(0, len(rows), _STATES_AT_ONCE)
    ]
    there = np.where(steps.terminated, -1, np.arange(1, count + 1))
    there[cuts] = count + np.arange(len(cuts))
    return join(parts), np.arange(count), there


def _as_given(labels: list[str]) -> Shaped[np.ndarray, " state"]:
    """Labels that are all whole numbers go to the function as numbers."""
    try:
        numbers = np.array([int(label) for label in labels], np.int64)
    except (ValueError, OverflowError):
        return np.array(labels)
    return numbers if list(map(str, numbers.tolist())) == labels else np.array(labels)


def _call(policy: PolicyFunction, states: np.ndarray) -> Choices:
    contract = (
        f"target_action is called with an array of many states, here of shape {states.shape}. It "
        "must return an action for each, or a row of probabilities for each."
    )
    try:
        result = policy(states)
    except Exception as error:
        error.add_note(contract)
        raise
    frame = pd.DataFrame(result) if _is_table(result) else as_pandas(result)
    array = np.asarray(result if frame is None else frame)
    if array.shape[:1] != states.shape[:1] or array.ndim > 2:
        raise InputError(f"{contract} It returned the shape {array.shape}.")
    if array.size == len(states):
        choices = Choices.from_codes(*distinct(pd.Series(array.ravel()), action_text))
    elif array.dtype.kind in "biuf":
        names = range(array.shape[1]) if frame is None else frame.columns
        choices = Choices.from_table(array.astype(float), [action_text(name) for name in names])
    else:
        raise InputError(f"{contract} It returned rows of {array.dtype}, which are not numbers.")
    for row in np.flatnonzero(choices.unknown)[:1]:
        raise InputError(
            f"target_action returned {array[row]} for the state {states[row]}. Return an action, "
            "or probabilities that are not negative and sum to 1."
        )
    return choices


def _is_table(result: object) -> bool:
    return isinstance(result, Mapping) and any(np.ndim(column) for column in result.values())


def _move_columns(choices: Choices, columns: list[int], width: int) -> csr_array:
    table = choices.probabilities
    entries = table.data, np.array(columns, np.int32)[table.indices], table.indptr
    return csr_array(entries, shape=(len(table.indptr) - 1, width))
