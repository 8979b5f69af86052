"""A table of logged steps, as `Steps` or as `Transition`s."""

import numbers
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tdjax.core.checks import check_range
from tdjax.core.errors import InputError, check_choice
from tdjax.core.transition import Transition
from tdjax.data.steps import Log, Steps
from tdjax.data.table import cells, states
from tdjax.data.table.endings import find_terminated
from tdjax.data.table.ordering import order_rows
from tdjax.data.table.pairing import Pairing, pair_rows
from tdjax.data.table.ratios import find_ratios
from tdjax.data.table.roles import (
    USUAL,
    USUAL_STATE,
    Patterns,
    Roles,
    find_roles,
    split_patterns,
    usual_keys,
)
from tdjax.data.table.sheet import Sheet, counted, listed, name_key
from tdjax.data.table.source import load
from tdjax.problems.features import OneHot

Source = pd.DataFrame | str | os.PathLike[str]


def from_table(
    log: Source,
    *,
    discount: float,
    feature_map: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Transition:
    """The steps of a DataFrame, CSV, Parquet or JSON Lines file, episode by episode.

    `feature_map` takes a batch of observations. Without it, the feature columns are used as they
    are, and discrete states are one-hot. `options` are those of `read_table`.
    """
    check_range("discount", discount, 0, 1)
    table = read_table(log, **options)
    if feature_map is None and table.labels is not None:
        feature_map = OneHot(len(table.labels)).sparse
    return table.steps.transitions(feature_map, discount)


def read_table(
    log: Source,
    *,
    features: Patterns | None = None,
    state: str | None = None,
    next_features: Patterns | None = None,
    next_state: str | None = None,
    reward: str | None = None,
    episode: str | None = None,
    step: str | None = None,
    order_by: str | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    done: str | None = None,
    action: str | None = None,
    behavior_prob: str | None = None,
    target_prob: str | None = None,
    rho: str | None = None,
    ends: str | None = None,
    time_limit: int | None = None,
    reward_on: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a table with one row a step. The log's `notes` say how it was understood.

    Args:
        log: a DataFrame, or a CSV, Parquet or JSON Lines file.
        features: names or glob patterns, as a list or separated by commas; `next_features` too.
        state: a column of discrete states, in place of features; `next_state` too.
        reward: its column, if the name is not a usual one. The same goes for `episode`, `step`,
            `terminated`, `truncated`, `action`, `behavior_prob` and `target_prob`.
        rho: in place of the probabilities, a column of each step's importance ratio.
        order_by: in place of `step`, a column of times, which may have gaps.
        done: a column that marks each episode's end without saying which kind it is.
        ends: "terminated" or "truncated", for episodes whose end the table does not explain.
        time_limit: episodes with this many steps were cut off, and shorter ones terminated.
        reward_on: whether a row's reward is for "leaving" its state or "arriving" at it.
        encoding: the code page, where the file does not show it.
        decimal: the decimal mark, likewise.
    """
    _check_options(ends, time_limit, reward_on, decimal)
    for names, one, other in (
        ("--features or --state", features, state),
        ("--next-features or --next-state", next_features, next_state),
        ("--step or --order-by", step, order_by),
        ("--target-prob or --rho", target_prob, rho),
    ):
        if one is not None and other is not None:
            raise InputError(f"Give {names}, but not both.")
    named = {
        "reward": reward,
        "episode": episode,
        "step": step,
        "order_by": order_by,
        "terminated": terminated,
        "truncated": truncated,
        "done": done,
        "action": action,
        "behavior_prob": behavior_prob,
        "target_prob": target_prob,
        "rho": rho,
    }
    given = {role: name for role, name in named.items() if name is not None}
    observed = split_patterns(state if features is None else features)
    expected = usual_keys(*USUAL).union(*USUAL_STATE, map(name_key, [*given.values(), *observed]))
    as_text = {name_key(episode)} if episode else usual_keys("episode")
    if features is None:
        label_keys = {name_key(state)} if state else set().union(*USUAL_STATE)
        as_text |= {text for key in label_keys for text in (key, "next" + key, key + "next")}
        as_text |= {name_key(next_state)} if next_state else set()

    sheet = load(log, expected, as_text, encoding, decimal)
    roles = find_roles(sheet, given, observed)
    roles_note = len(sheet.notes)
    following = next_state if next_features is None else next_features
    columns = states.choose_columns(sheet, set(roles.values()), features, state, following)
    rewards = cells.numbers(sheet, roles["reward"])
    ordered = order_rows(sheet, roles, np.isnan(rewards), reward_on, "episode" in given)
    sheet.notes.insert(roles_note, _describe(sheet, roles, columns))

    pairing = pair_rows(sheet, roles, ordered, rewards, reward_on, bool(columns.next))
    cells.require_finite(sheet, roles["reward"], rewards[pairing.reward], pairing.reward)
    is_terminal = np.zeros(len(pairing.state), bool)
    is_terminal[pairing.is_last] = find_terminated(
        sheet, roles, pairing, ordered.names, ends, time_limit
    )
    table = states.read_states(sheet, columns)
    later = np.where(is_terminal, pairing.state, states.next_rows(sheet, table, pairing))
    usable = _with_next_state(sheet, pairing, later)
    pairing, later, is_terminal = pairing.select(usable), later[usable], is_terminal[usable]

    here, there = (states.gather(sheet, table, rows) for rows in (pairing.state, later))
    if columns.next:
        is_ordered = "step" in roles or "order_by" in roles
        states.check_joins(sheet, table, pairing, here, there, is_ordered)
    labels = None
    if table.labels is not None:
        # Labels seen only after a termination would be features that are always zero.
        seen, codes = np.unique(np.append(here, there).astype(int), return_inverse=True)
        labels, (here, there) = [table.labels[code] for code in seen], np.split(codes, 2)
    ratios = find_ratios(sheet, roles, pairing.action)
    is_cut = pairing.is_last & ~is_terminal
    steps = Steps(here, rewards[pairing.reward], there, is_terminal, is_cut, ratios)
    return Log(steps, table.names, labels, sheet.notes)


def _check_options(
    ends: str | None, time_limit: int | None, reward_on: str | None, decimal: str | None
) -> None:
    if ends is not None:
        check_choice("ends", ends, ["terminated", "truncated"])
    if reward_on is not None:
        check_choice("reward_on", reward_on, ["leaving", "arriving"])
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal!r} is not a decimal mark. Give '.' or ','.")
    if time_limit is not None and not (isinstance(time_limit, numbers.Integral) and time_limit > 0):
        raise InputError(f"--time-limit is {time_limit!r}. Give a whole number of steps, from 1.")


def _describe(sheet: Sheet, roles: Roles, columns: states.StateColumns) -> str:
    used = {*roles.values(), *columns.here, *columns.next}
    unused = [name for name in sheet.names if name and name not in used]
    parts = ", ".join(f"{role.replace('_', ' ')} is {name!r}" for role, name in roles.items())
    return f"Columns: {parts}." + (f" Not used: {listed(unused)}." if unused else "")


def _with_next_state(sheet: Sheet, pairing: Pairing, later: np.ndarray) -> np.ndarray:
    usable = later >= 0
    if not usable.any():
        raise InputError(
            f"Every episode of {sheet.name} is cut off after one row, with no next state. Check "
            "--episode and --ends, or name the next state with --next-features or --next-state."
        )
    if not usable.all():
        lost = pairing.is_last.sum() - pairing.select(usable).is_last.sum()
        sheet.notes.append(
            f"Dropped the last step of {counted((~usable).sum(), 'cut-off episode')}, because the "
            "table has no next state for it."
            + (f" That leaves nothing of {counted(lost, 'one-step episode')}." if lost else "")
        )
    return usable
