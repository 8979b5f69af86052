"""Whether each episode terminated or was cut off."""

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.table import cells
from tdjax.data.table.pairing import Pairing
from tdjax.data.table.roles import Roles, usual_keys
from tdjax.data.table.sheet import Sheet, counted, name_key


def find_terminated(
    sheet: Sheet,
    roles: Roles,
    pairing: Pairing,
    names: list[str],
    ends: str | None,
    time_limit: int | None,
) -> np.ndarray:
    """For each episode. What the columns say comes first, then `time_limit`, then `ends`."""
    last = np.flatnonzero(pairing.is_last)
    lengths = np.diff(last, prepend=-1)
    columns = {role: roles[role] for role in ("terminated", "truncated", "done") if role in roles}
    if time_limit and name_key(columns.get("terminated", "")) in usual_keys("done"):
        columns["done"] = columns.pop("terminated")  # It is true at the time limit too.
    marked = {role: _marked(sheet, name, pairing, names) for role, name in columns.items()}

    terminated, unknown = np.zeros(len(last), bool), np.ones(len(last), bool)
    reasons = []
    if "terminated" in marked:
        terminated, unknown = marked["terminated"], ~unknown
        reasons.append(f"an episode terminated only if {columns['terminated']!r} says so")
    elif "done" in marked and "truncated" in marked:
        terminated, unknown = marked["done"] & ~marked["truncated"], ~unknown
        reasons.append(f"{columns['done']!r} without {columns['truncated']!r} is a termination")
    elif "done" in marked:
        unknown = marked["done"]
        if not unknown.all():
            reasons.append(f"an episode not marked in {columns['done']!r} is unfinished")
    elif "truncated" in marked:
        unknown = ~marked["truncated"]
        reasons.append(f"{columns['truncated']!r} marks episodes that were cut off")

    if time_limit:
        for episode in np.flatnonzero(lengths > time_limit)[:1]:
            raise sheet.error(
                pairing.reward[last[episode] - lengths[episode] + time_limit + 1],
                roles.get("step") or roles.get("episode") or roles["reward"],
                f"episode {names[pairing.episode[last[episode]]]!r} has {lengths[episode]} steps, "
                f"more than --time-limit {time_limit}. Correct the limit, or check --episode.",
            )
    if not unknown.any():
        if ends or time_limit:
            reasons.append(
                "the columns settle every episode, so --ends and --time-limit are unused"
            )
    elif time_limit:
        terminated = unknown & (lengths < time_limit) & (ends != "truncated")
        reasons.append(f"an episode of {time_limit} steps reached --time-limit")
        if lengths.max() < time_limit:
            reasons.append(f"the longest has only {lengths.max()}, so check the limit")
    elif ends:
        terminated = unknown & (ends == "terminated")
        reasons.append(f"--ends says {ends}")
    else:
        raise _ask(sheet, columns, lengths[unknown])
    sheet.notes.append(
        f"Of {counted(len(last), 'episode')}, {terminated.sum():,} terminated and "
        f"{(~terminated).sum():,} were cut off: {'; '.join(reasons)}."
    )
    return terminated


def _marked(sheet: Sheet, name: str, pairing: Pairing, names: list[str]) -> np.ndarray:
    """For each episode. The mark may be on its last step's row, or on the closing row."""
    values, is_last = cells.flags(sheet, name), pairing.is_last
    on_step = values[pairing.reward]
    following = pairing.following[is_last]
    on_closing = np.where(following >= 0, values[following], np.nan)
    on_step[is_last] = np.fmax(on_step[is_last], on_closing)
    # A column with no false in it leaves them blank.
    if (values == 0).any() or not (values == 1).any():
        sheet.refuse_missing(pairing.reward[np.isnan(on_step)], name)
    for step in np.flatnonzero((on_step == 1) & ~is_last)[:1]:
        raise sheet.error(
            pairing.reward[step],
            name,
            f"episode {names[pairing.episode[step]]!r} is marked as over, but goes on at "
            f"{sheet.place(pairing.reward[step + 1])}. Mark only its last step, or check "
            "--episode and --step.",
        )
    return on_step[is_last] == 1


def _ask(sheet: Sheet, columns: dict[str, str], lengths: np.ndarray) -> InputError:
    subject = f"Column {columns['done']!r} of {sheet.name}" if "done" in columns else sheet.name
    longest = np.count_nonzero(lengths == lengths.max())
    return InputError(
        f"{subject} does not say whether {counted(len(lengths), 'episode')} terminated or were "
        "cut off. Pass --ends terminated if nothing follows their last step, --ends truncated if "
        "they could have gone on, or --time-limit N if those with N steps were cut off (the "
        f"longest, {longest:,} of them, have {lengths.max()}); or name a column with --terminated."
    )
