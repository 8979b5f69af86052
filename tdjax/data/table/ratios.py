"""Importance ratios, from the probabilities that two policies give the logged actions."""

from typing import NamedTuple

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.table import cells
from tdjax.data.table.nested import spread
from tdjax.data.table.roles import Roles
from tdjax.data.table.sheet import Sheet, counted, listed, name_key

# Rounding to two decimals moves each probability by at most this.
_ROUNDING = 0.005
# Softmax in single precision can overshoot 1 by about this.
_OVERSHOOT = 1e-6


class _Policy(NamedTuple):
    """`table` is shaped (steps, actions). One probability a step has the one suffix ""."""

    column: str
    table: np.ndarray
    suffixes: list[str]


def find_ratios(sheet: Sheet, roles: Roles, rows: np.ndarray) -> np.ndarray:
    """`rows` are where the steps' actions are."""
    if "rho" in roles:
        return _given_ratios(sheet, roles, rows)
    if "behavior_prob" not in roles:
        if "target_prob" in roles:
            raise InputError(
                f"{sheet.name} has target probabilities in {roles['target_prob']!r}, but none for "
                "the policy that made the log. Name their column with --behavior-prob."
            )
        sheet.notes.append("There are no action probabilities: the logged policy is evaluated.")
        return np.ones(len(rows))

    behavior = _read_policy(sheet, roles["behavior_prob"], rows)
    if behavior.suffixes == [""] or "target_prob" in roles:
        chance = _of_action_taken(sheet, roles, behavior, rows)
        problem = (
            "the logged action has probability 0, yet was taken. Correct it, or check --action."
        )
        sheet.refuse(rows[chance == 0], behavior.column, problem)
        if "target_prob" in roles:
            target = _read_policy(sheet, roles["target_prob"], rows)
            _note_support(sheet, behavior, target)
            sheet.notes.append(
                f"Evaluation is off-policy: each step's ratio is {target.column!r} over "
                f"{behavior.column!r}, for the action taken."
            )
            return _of_action_taken(sheet, roles, target, rows) / chance
    sheet.notes.append(
        "There are behaviour probabilities but no target ones, so the logged policy is evaluated "
        "(on-policy, every ratio 1). Give --target-prob to evaluate another."
    )
    return np.ones(len(rows))


def _given_ratios(sheet: Sheet, roles: Roles, rows: np.ndarray) -> np.ndarray:
    name = roles["rho"]
    ratios = cells.numbers(sheet, name)[rows]
    cells.require_finite(sheet, name, ratios, rows)
    sheet.refuse(rows[ratios < 0], name, "{cell} is negative. Give ratios, not their logarithms.")
    sheet.notes.append(f"Evaluation is off-policy: each step's own ratio is in {name!r}.")
    return ratios


def _read_policy(sheet: Sheet, name: str, rows: np.ndarray) -> _Policy:
    table, suffixes = spread(sheet, name)
    table = table[rows]
    sheet.refuse_missing(rows[np.isnan(table).all(axis=1)], name)
    outside = ((table < 0) | (table > 1 + _OVERSHOOT)).any(axis=1)
    problem = "{cell} is outside the range 0 to 1. Give probabilities, not logarithms or percents."
    sheet.refuse(rows[outside], name, problem)
    if len(suffixes) > 1:
        off = np.abs(np.nansum(table, axis=1) - 1) > min(0.1, _ROUNDING * len(suffixes)) + 1e-9
        problem = "the probabilities {cell} do not sum to 1. Give one for every action."
        sheet.refuse(rows[off], name, problem)
    return _Policy(name, table, [""] if suffixes == ["[0]"] else suffixes)


def _of_action_taken(sheet: Sheet, roles: Roles, policy: _Policy, rows: np.ndarray) -> np.ndarray:
    if policy.suffixes == [""]:
        return policy.table[:, 0]
    if "action" not in roles:
        raise InputError(
            f"Column {policy.column!r} of {sheet.name} holds every action's probability, but no "
            "column says which was taken. Name it with --action."
        )
    (codes,), actions = cells.labels(sheet, roles["action"])
    sheet.refuse_missing(rows[codes[rows] < 0], roles["action"])
    keys = [suffix[1:].removesuffix("]") for suffix in policy.suffixes]
    exact = {key: entry for entry, key in enumerate(keys)}
    loose = {name_key(key): entry for key, entry in exact.items() if key[:1].isalpha()}
    entries = np.array([exact.get(a, loose.get(name_key(a), -1)) for a in actions])[codes[rows]]
    problem = (
        f"action {{cell}} has no entry in {policy.column!r}, which has {listed(keys)}. Number "
        "actions from 0 for a list, or spell them as an object's keys."
    )
    sheet.refuse(rows[entries < 0], roles["action"], problem)
    chosen = policy.table[np.arange(len(rows)), entries]
    # An action that an object leaves out has no chance: the others already sum to 1.
    return np.nan_to_num(chosen)


def _note_support(sheet: Sheet, behavior: _Policy, target: _Policy) -> None:
    if behavior.suffixes == target.suffixes != [""]:
        unseen = ((target.table > 0) & ~(behavior.table > 0)).any(axis=1).sum()
        if unseen:
            sheet.notes.append(
                f"At {counted(unseen, 'step')} the target policy can take an action that the "
                "behaviour policy never takes. The log says nothing of those, so estimates are "
                "biased."
            )
