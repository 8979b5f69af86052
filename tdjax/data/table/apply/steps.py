"""Which rows give each step its state, action, reward and next state, and how episodes end."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.steps import Steps
from tdjax.data.table.apply.episodes import episode_at, lacks_action
from tdjax.data.table.apply.order import order_rows
from tdjax.data.table.apply.states import read_states, require_states
from tdjax.data.table.cells.labels import blanks
from tdjax.data.table.cells.numbers import BLANK_FLAG, flags, marked, numbers, require_finite
from tdjax.data.table.layout import EndRule, Layout
from tdjax.data.table.sheet import Sheet, once


@dataclasses.dataclass(frozen=True)
class Pairing:
    """The rows that hold each step's parts. `following` is -1 if the episode has no later row."""

    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    following: np.ndarray
    lengths: np.ndarray  # The steps of each episode that has any.

    @functools.cached_property
    def last(self) -> np.ndarray:
        """The index of each episode's last step."""
        return np.cumsum(self.lengths) - 1

    def without(self, steps: np.ndarray) -> "Pairing":
        """Leave out some steps, each of another episode."""
        if not len(steps):
            return self
        lengths = self.lengths.copy()
        lengths[np.searchsorted(self.last, steps)] -= 1
        parts = self.state, self.action, self.reward, self.following
        kept = {id(part): np.delete(part, steps) for part in parts}  # Equal parts stay one array.
        return Pairing(*(kept[id(part)] for part in parts), lengths=lengths[lengths > 0])


@once
def pair_rows(sheet: Sheet, layout: Layout) -> Pairing:
    rows, first, last = order_rows(sheet, layout)
    rewards, following = numbers(sheet, layout.reward), np.roll(rows, -1)
    following[last] = -1
    paid, spare = rows, last
    if layout.reward_on == "arriving":
        paid, spare = (rows, first) if layout.next_state else (following, last)
    elif layout.last_rows_close:
        spare = last[np.isnan(rewards[rows[last]]) | lacks_action(sheet, layout, rows[last])]
    else:  # Tell the closing rows from steps that lost their reward.
        closes = lacks_action(sheet, layout, rows[last])
        closes |= blanks(sheet, layout.step)[rows[last]] if layout.step else False
        closes |= marked(sheet, *layout.end_columns)[rows[last - 1]] & (last > first)
        spare = last[closes & np.isnan(rewards[rows[last]])]
    if len(spare) == len(rows):
        raise InputError(
            f"{sheet.name} has no step with a reward in {layout.reward!r}. Check --reward and "
            "--episode."
        )
    actions = paid if layout.actions_arrive else rows
    pairing = Pairing(rows, actions, paid, following, last - first + 1).without(spare)
    require_finite(sheet, layout.reward, rewards[pairing.reward], pairing.reward)
    return pairing


@once
def marked_episodes(sheet: Sheet, layout: Layout, name: str) -> np.ndarray:
    """Find the episodes that are marked, on their last step's row or on their closing row."""
    values, pairing = flags(sheet, name), pair_rows(sheet, layout)
    on_step, last = values[pairing.reward], pairing.last
    closing = pairing.following[last]
    on_step[last] = np.maximum(on_step[last], np.where(closing >= 0, values[closing], BLANK_FLAG))
    # A column that never says false may leave those cells blank.
    if (values == 0).any() or not (values == 1).any():
        sheet.refuse_missing(pairing.reward[on_step == BLANK_FLAG], name)
    at_ends, on_step[last] = on_step[last] == 1, 0
    for step in np.flatnonzero(on_step == 1)[:1]:
        row, following = pairing.reward[step : step + 2]
        problem = (
            f"{episode_at(sheet, layout, row)} is marked as over, but goes on at "
            f"{sheet.place(following)}. Pass --after-end skip to skip such rows, or check "
            "--episode, --environment and --step."
        )
        raise sheet.error(row, name, problem)
    return at_ends


def passing(sheet: Sheet, layout: Layout, test: str | int | None) -> np.ndarray:
    """Find the episodes that pass the test of an `EndRule`."""
    if isinstance(test, str):
        return marked_episodes(sheet, layout, test)
    lengths = pair_rows(sheet, layout).lengths
    return lengths > 0 if test is None else lengths == test


def terminated_by(sheet: Sheet, layout: Layout, rules: Sequence[EndRule]) -> np.ndarray:
    terminated = ~passing(sheet, layout, None)
    for test, outcome in reversed(rules):
        terminated[passing(sheet, layout, test)] = outcome
    return terminated


def next_rows(sheet: Sheet, layout: Layout, pairing: Pairing) -> np.ndarray:
    """Find the row of the states that holds each step's next state, or -1 if none does."""
    if not layout.next_state:
        return pairing.following
    rows, blank, states = pairing.state + len(sheet), pairing.last, read_states(sheet, layout)
    for entry in range(states.at(rows).shape[1]):
        blank = blank[np.isnan(states.at(rows[blank])[:, entry])]
    rows[blank] = pairing.following[blank]
    return rows


@once
def kept_steps(sheet: Sheet, layout: Layout) -> tuple[Pairing, np.ndarray, np.ndarray]:
    """The steps that are kept, whether each terminates, and the row of its next state."""
    pairing = pair_rows(sheet, layout)
    terminates = np.zeros(len(pairing.state), bool)
    terminates[pairing.last] = terminated_by(sheet, layout, layout.ends)
    later = np.where(terminates, pairing.state, next_rows(sheet, layout, pairing))
    if len(dropped := pairing.last[layout.shortened]) == len(later):
        raise InputError(
            f"Every episode of {sheet.name} is cut off after one row, with no next state. Check "
            "--episode and --ends, or name the next state with --next-features or --next-state."
        )
    pairing, later = pairing.without(dropped), np.delete(later, dropped)
    require_states(sheet, read_states(sheet, layout), pairing.state, later)
    return pairing, np.delete(terminates, dropped), later


@once
def read_steps(sheet: Sheet, layout: Layout) -> tuple[Steps, list[str] | None]:
    """The steps, as yet without ratios, and the labels of their states. Features are views."""
    (pairing, terminates, later), states = kept_steps(sheet, layout), read_states(sheet, layout)
    here, there = (cast("np.ndarray", states.at(rows)) for rows in (pairing.state, later))
    if (labels := states.labels) is not None:
        # Labels seen only after a termination would be features that are always zero.
        codes = np.concatenate([block.ravel() for (block,) in states.halves])
        here, there = codes[pairing.state].astype(np.int32), codes[later].astype(np.int32)
        is_seen = np.zeros(len(labels), bool)
        is_seen[here] = is_seen[there] = True
        code, labels = np.cumsum(is_seen) - 1, [x for x, seen in zip(labels, is_seen) if seen]
        here, there = code[here], code[there]
    is_cut = np.zeros(len(later), bool)
    is_cut[pairing.last] = ~terminates[pairing.last]
    rewards = numbers(sheet, layout.reward)[pairing.reward]
    return Steps(here, rewards, there, terminates, is_cut, np.zeros(0)), labels
