"""Sorting rows into episodes, and checking that no step is repeated or missing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import cells
from tdjax.data.table.roles import Roles
from tdjax.data.table.sheet import Sheet, name_key

_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")
_ORDER_ONLY = "If the column only orders the rows, name it with --order-by."


class Ordered(NamedTuple):
    """`rows` are the table's rows, episode by episode; `first` and `last` index into them."""

    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray
    names: list[str]


def order_rows(
    sheet: Sheet, roles: Roles, no_reward: np.ndarray, reward_on: str | None, episode_is_given: bool
) -> Ordered:
    """Corrects `roles` where the values show that a usual name means something else."""
    times = _times(sheet, roles)
    if not episode_is_given and name_key(roles.get("episode", "")) == "id":
        ids = sheet.column(roles["episode"])
        if len(ids) > 1 and ids.is_unique:  # It numbers the rows, not the episodes.
            del roles["episode"]
    episodes, names = _episodes(sheet, roles, times, no_reward)
    if times is None:
        rows = np.argsort(episodes, kind="stable")
        sheet.notes.append("There is no step column, so each episode is read in the rows' order.")
    else:
        times = _place_unnumbered(sheet, roles, episodes, times, no_reward, reward_on)
        rows = np.lexsort((times, episodes))
    first = np.flatnonzero(np.diff(episodes[rows], prepend=-1))
    ordered = Ordered(rows, first, np.append(first[1:], len(rows)) - 1, names)
    if times is not None:
        _check_steps(sheet, roles, ordered, episodes[rows], times[rows])
    if "order_by" in roles:
        sheet.notes.append(f"{roles['order_by']!r} only orders the rows; gaps cannot be seen.")
    return ordered


def _times(sheet: Sheet, roles: Roles) -> np.ndarray | None:
    name = roles.get("step") or roles.get("order_by")
    if name is None:
        return None
    column = sheet.column(name)
    is_date = column.dtype.kind in "mM" or bool(
        column.dropna().head(1).astype(str).str.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d").any()
    )
    times = _date_ranks(sheet, name) if is_date else cells.numbers(sheet, name)
    sheet.refuse(np.flatnonzero(np.isinf(times)), name, "{cell} is not finite. Correct it.")
    fractional = np.flatnonzero(times % 1 > 0)
    is_clock = name_key(name) in ("time", "timestamp", "t") and len(fractional)
    if is_date or is_clock or "order_by" in roles:
        roles.pop("step", None)
        roles["order_by"] = name
    else:
        sheet.refuse(fractional, name, f"{{cell}} is not a whole step number. {_ORDER_ONLY}")
    return times


def _date_ranks(sheet: Sheet, name: str) -> np.ndarray:
    dates: Any = sheet.column(name)
    if dates.dtype.kind not in "mM":
        dates = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
        unread = np.flatnonzero(dates.isna().to_numpy() & ~cells.blanks(sheet, name))
        problem = "the order of day and month in {cell} is not certain. Write it as 2024-01-31."
        sheet.refuse(unread, name, problem)
    return dates.rank(method="dense").to_numpy(np.float64, na_value=np.nan)


def _episodes(
    sheet: Sheet, roles: Roles, times: np.ndarray | None, no_reward: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    if name := roles.get("episode"):
        (codes,), names = cells.labels(sheet, name)
        sheet.refuse_missing(np.flatnonzero(codes < 0), name)
        last = names[codes[-1]]
        if name_key(last) in _SUMMARIES and np.count_nonzero(codes == codes[-1]) == 1:
            raise sheet.error(len(sheet) - 1, name, f"{last!r} is not an episode. Remove the row.")
        return codes, names

    ends = [roles[role] for role in ("terminated", "truncated", "done") if role in roles]
    begins = np.zeros(len(sheet), bool)
    if times is not None and "step" in roles and (np.diff(times) < 0).any():
        begins[1:] = times[1:] == np.nanmin(times)
        falls = np.flatnonzero((np.diff(times) < 0) & ~begins[1:]) + 1
        problem = "the steps are out of order, with no episode column. Name one with --episode."
        sheet.refuse(falls, roles["step"], problem)
        rule = f"wherever {roles['step']!r} starts again"
    elif ends:
        flagged = np.any([cells.flags(sheet, end) == 1 for end in ends], axis=0)
        begins[1:] = flagged[:-1]
        if not no_reward[0]:  # Then rows without a reward close an episode, and do not open one.
            closing = begins & no_reward
            begins[closing] = False
            begins[1:] |= closing[:-1]
        rule = f"after each row marked in {' or '.join(map(repr, ends))}"
    else:
        raise InputError(
            f"{sheet.name} does not show where its episodes begin. Name the column that tells "
            "them apart with --episode, or the one that marks their ends with --terminated."
        )
    sheet.notes.append(f"There is no episode column, so a new episode begins {rule}.")
    codes = np.cumsum(begins)
    return codes, [str(number + 1) for number in range(codes[-1] + 1)]


def _place_unnumbered(
    sheet: Sheet,
    roles: Roles,
    episodes: np.ndarray,
    times: np.ndarray,
    no_reward: np.ndarray,
    reward_on: str | None,
) -> np.ndarray:
    """A row with neither a step number nor a reward goes at one end of its episode."""
    name, blank = roles.get("step") or roles["order_by"], np.isnan(times)
    sheet.refuse_missing(np.flatnonzero(blank & (~no_reward | blank.all())), name)
    if not blank.any():
        return times
    if reward_on is None:
        in_file = np.argsort(episodes, kind="stable")
        changes = np.diff(episodes[in_file], prepend=-1, append=-1) != 0
        in_order = not (np.diff(times[in_file]) < 0)[~changes[1:-1]].any()
        if in_order and changes[1:][blank[in_file]].all():
            reward_on = "leaving"
        elif in_order and changes[:-1][blank[in_file]].all():
            reward_on = "arriving"
        elif "step" in roles and np.nanmin(times) == 0:  # Nothing comes before step 0.
            reward_on = "leaving"
        else:
            problem = (
                "a row with no step and no reward may close its episode or open it. Pass "
                "--reward-on leaving if it closes it, or --reward-on arriving if it opens it."
            )
            sheet.refuse(np.flatnonzero(blank), name, problem)
    return np.where(blank, np.inf if reward_on == "leaving" else -np.inf, times)


def _check_steps(
    sheet: Sheet, roles: Roles, ordered: Ordered, episodes: np.ndarray, times: np.ndarray
) -> None:
    name, rows = roles.get("step") or roles["order_by"], ordered.rows
    same = episodes[1:] == episodes[:-1]
    for at in np.flatnonzero(same & (times[1:] == times[:-1]))[:1]:
        step = sheet.cell(rows[at], name) if np.isfinite(times[at]) else "(blank)"
        raise sheet.error(
            rows[at + 1],
            name,
            f"step {step} of episode {ordered.names[episodes[at]]!r} is repeated from "
            f"{sheet.place(rows[at])}. Remove one of the rows, or check --episode.",
        )
    if "step" not in roles:
        return
    numbered = np.where(np.isfinite(times), times, np.nan)
    for at in np.flatnonzero(same & (np.diff(numbered) > 1))[:1]:
        raise sheet.error(
            rows[at + 1],
            name,
            f"episode {ordered.names[episodes[at]]!r} has a gap, from step {times[at]:.0f} to "
            f"{times[at + 1]:.0f}. Restore the missing rows, or remove the episode. {_ORDER_ONLY}",
        )
    # A lost first row would move the start, and with it the value that is reported.
    starts, earliest = np.fmin.reduceat(numbered, ordered.first), np.nanmin(numbered)
    on_time = np.count_nonzero(starts == earliest)
    if earliest in (0, 1) and on_time > max(1, len(starts) / 2):
        for episode in np.flatnonzero(starts > earliest)[:1]:
            raise sheet.error(
                rows[ordered.first[episode]],
                name,
                f"episode {ordered.names[episode]!r} has a gap at its start: it begins at step "
                f"{starts[episode]:.0f}, and most begin at {earliest:.0f}. Restore the missing "
                f"rows, or remove the episode. {_ORDER_ONLY}",
            )
