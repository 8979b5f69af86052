"""The state before and after each step, as numbers or as codes for labels."""

from typing import NamedTuple

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.table import cells, limits, roles
from tdjax.data.table.nested import holds_containers, spread
from tdjax.data.table.pairing import Pairing
from tdjax.data.table.roles import Patterns
from tdjax.data.table.sheet import Sheet, counted, listed


class StateColumns(NamedTuple):
    here: list[str]
    next: list[str]
    discrete: bool


class States(NamedTuple):
    """`values` has the table's rows, and below them those of the next-state columns, if any.

    Blanks are NaN, for codes too. `sources` gives each entry's column in the two halves.
    """

    values: np.ndarray
    names: list[str]
    sources: list[list[str]]
    labels: list[str] | None


def choose_columns(
    sheet: Sheet,
    taken: set[str],
    features: Patterns | None,
    state: str | None,
    following: Patterns | None,
) -> StateColumns:
    flag = "--next-state" if features is None else "--next-features"
    later = [] if following is None else roles.match(sheet, following, flag, taken)
    if features is not None:
        reserved = taken | set(later) | roles.bookkeeping_columns(sheet.names)
        here, discrete = roles.match(sheet, features, "--features", reserved), False
    elif state is not None:
        here, discrete = [roles.find_named(sheet, state, "--state")], True
    else:
        here = [roles.find_usual_state(sheet)]
        discrete = _looks_discrete(sheet, here[0])

    paired = roles.next_columns(here, later or [n for n in sheet.names if n not in here])
    if len(paired) == len(here) and len(later) in (0, len(here)):
        later = [paired[name] for name in here]
    elif paired and not later:
        raise InputError(
            f"{sheet.name} has next values in {listed(list(paired.values()))}, but none for "
            f"{listed([name for name in here if name not in paired])}. List a column for every "
            "feature, in order, with --next-features; one that never changes can stand for itself."
        )
    kind = "Discrete states are" if discrete else "Features are"
    where = f"in {listed(later)}" if later else "in the episode's next row"
    sheet.notes.append(f"{kind} in {listed(here)}. The next state is {where}.")
    return StateColumns(here, later, discrete)


def _looks_discrete(sheet: Sheet, name: str) -> bool:
    if holds_containers(sheet, name):
        return False
    sample = sheet.column(name).dropna().head(1000).astype(str)
    return not sample.str.fullmatch(r"\s*[-+]?\d*[.,]\d*[1-9]\d*([eE].*)?\s*").any()


def read_states(sheet: Sheet, columns: StateColumns) -> States:
    halves = [columns.here, columns.next] if columns.next else [columns.here]
    if columns.discrete:
        if len(columns.next) > 1:
            raise InputError(f"--next-state matches {listed(columns.next)}. Name one column.")
        codes, labels = cells.labels(sheet, *columns.here, *columns.next)
        return States(
            np.where(codes < 0, np.nan, codes).reshape(-1, 1), columns.here, halves, labels
        )

    parts = [[(name, *spread(sheet, name)) for name in half] for half in halves]
    sources = [[name for name, _, suffixes in half for _ in suffixes] for half in parts]
    limits.check_shape(sheet.name, len(sheet), len(sources[0]))
    for half in parts:
        for name, block, suffixes in half:
            _check_entries(sheet, name, block, suffixes)
    keys = [[s for _, _, suffixes in half for s in suffixes if "." in s] for half in parts]
    if len(sources[0]) != len(sources[-1]) or (keys[0] and keys[-1] and keys[0] != keys[-1]):
        raise InputError(
            f"{sheet.name} has {counted(len(sources[0]), 'feature')} in {listed(columns.here)}, "
            f"which do not match the {len(sources[-1])} in {listed(columns.next)}. Give "
            "--next-features the same entries as --features."
        )
    names = [name + suffix for name, _, suffixes in parts[0] for suffix in suffixes]
    if len(parts) == len(parts[0]) == 1:  # One column of lists needs no second copy.
        return States(parts[0][0][1], names, sources, None)
    values = np.empty((len(parts), len(sheet), len(sources[0])))
    for half, out in zip(parts, values):
        np.concatenate([block for _, block, _ in half], axis=1, out=out)
    return States(values.reshape(-1, len(names)), names, sources, None)


def _check_entries(sheet: Sheet, name: str, block: np.ndarray, suffixes: list[str]) -> None:
    """Blame the few cells with an extra entry, not the many without it."""
    if len(suffixes) > 1:
        present = ~np.isnan(block)
        counts = present.sum(axis=0)
        for entry in np.flatnonzero(counts < counts.max() / 2)[:1]:
            problem = f"most cells lack this one's entry {suffixes[entry]}. Make them all alike."
            sheet.refuse(np.flatnonzero(present[:, entry]), name, problem)


def next_rows(sheet: Sheet, states: States, pairing: Pairing) -> np.ndarray:
    """Where each step's next state is in `states.values`, or -1 if it is nowhere."""
    if len(states.sources) == 1:
        return pairing.following
    rows = pairing.state + len(sheet)
    last = np.flatnonzero(pairing.is_last)
    blank = last[np.isnan(states.values[rows[last]]).all(axis=1)]
    rows[blank] = pairing.following[blank]
    return rows


def gather(sheet: Sheet, states: States, rows: np.ndarray) -> np.ndarray:
    values = states.values[rows]
    for step, entry in np.argwhere(~np.isfinite(values))[:1]:
        half = rows[step] // len(sheet)
        name, in_half = states.sources[half][entry], rows // len(sheet) == half
        cells.require_finite(sheet, name, values[in_half, entry], rows[in_half] % len(sheet))
    return values


def check_joins(
    sheet: Sheet,
    states: States,
    pairing: Pairing,
    here: np.ndarray,
    there: np.ndarray,
    is_ordered: bool,
) -> None:
    """A next state that is not the next row's state gives away lost or shuffled rows."""
    tolerance = 0 if states.labels is not None else 1e-4
    for entry, name in enumerate(states.sources[-1]):
        differs = ~np.isclose(there[:-1, entry], here[1:, entry], tolerance, tolerance)
        for step in np.flatnonzero(differs & ~pairing.is_last[:-1])[:1]:
            mismatch = f"the next state is not the state at {sheet.place(pairing.state[step + 1])}"
            if not is_ordered:
                remedy = "so rows are missing or out of order. Restore them, or give --step."
                raise sheet.error(pairing.state[step], name, f"{mismatch}, {remedy}")
            sheet.notes.append(
                f"At {sheet.place(pairing.state[step])}, column {name!r}, {mismatch}, the "
                "episode's next step. The next-state columns were used as they are; check them."
            )
            return
