"""Cells that hold a list or an object, spread into one column of numbers an entry."""

import ast
import io
import json
import re
from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from tdjax.data.table import limits
from tdjax.data.table.cells.numbers import numbers
from tdjax.data.table.cells.spelling import BLANKS, label_text, parse_number
from tdjax.data.table.sheet import Sheet, once, shown

CONTAINERS = (list, tuple, dict, np.ndarray)
_ROWS_AT_ONCE = 4096
# A half-open interval, such as (30, 60], is a label.
_OPENING = re.compile(r"(?!\([^(\[]*\]$|\[[^(\[]*\)$)\s*(?:(?:array|Array|tensor)\()?[\[({]")
_TOO_DEEP = f"nested past the limit of {limits.MAX_NESTING}. Flatten it."


class _Unusable(Exception):
    """What is wrong with one cell. The caller knows its place."""


def holds_containers(sheet: Sheet, name: str) -> bool:
    if sheet.array(name) is not None:
        return True
    column = sheet.column(name)
    if column.dtype.kind != "O":
        return False
    first = next((cell for cell in column if not _is_blank(cell)), None)
    return isinstance(first, CONTAINERS) or (isinstance(first, str) and bool(_OPENING.match(first)))


@once
def spread(sheet: Sheet, name: str) -> tuple[np.ndarray, list[str]]:
    """Return numbers shaped (rows, entries), and each entry's suffix, such as [0] or .key.

    Absent entries are NaN. A column of plain numbers has one entry, with an empty suffix.
    """
    if not holds_containers(sheet, name):
        return numbers(sheet, name)[:, None], [""]
    array = sheet.array(name)
    if array is not None and array.size and array.ndim <= limits.MAX_NESTING + 1:
        limits.check_shape(f"{sheet.name}, column {name!r},", len(sheet), array[0].size)
        return array.reshape(len(array), -1), _index_suffixes(array)
    column = sheet.column(name)
    parts, entries = [], {}
    for first in range(0, len(column), _ROWS_AT_ONCE):
        # This is a slice, because picking rows of a text column by index copies all of it.
        piece = column.iloc[first : first + _ROWS_AT_ONCE]
        rows, cells = first + np.flatnonzero(piece.notna()), piece.dropna().tolist()
        if not cells:
            continue
        quick = _flat_text_block(cells) or _even_block(cells)
        block, suffixes = quick or _uneven_block(sheet, name, cells, rows)
        entries.update(dict.fromkeys(suffixes))
        limits.check_shape(f"{sheet.name}, column {name!r},", len(sheet), len(entries))
        parts.append((rows, block, suffixes))
    if not entries:
        sheet.refuse_missing(np.flatnonzero(column.notna()), name)
    # Entries are sorted, because the order of an object's keys means nothing.
    ordered = sorted(entries, key=lambda s: re.sub(r"\d+", lambda n: n[0].zfill(12), s))
    position = {suffix: index for index, suffix in enumerate(ordered)}
    values = np.full((len(sheet), len(ordered)), np.nan)
    for rows, block, suffixes in parts:
        values[np.ix_(rows, [position[suffix] for suffix in suffixes])] = block
    return values, ordered


def parse_cell(sheet: Sheet, name: str, row: int, cell: object) -> object:
    """Return the list or object that a cell spells, or else the cell itself."""
    try:
        return _container(cell) if isinstance(cell, str) and _OPENING.match(cell) else cell
    except _Unusable as problem:
        raise sheet.error(row, name, str(problem)) from None


def _flat_text_block(cells: list) -> tuple[np.ndarray, list[str]] | None:
    """Without their brackets, flat lists of one length are the lines of a CSV file."""
    if not all(isinstance(cell, str) and cell[:1] + cell[-1:] == "[]" for cell in cells):
        return None
    if cells[0].count(",") >= limits.MAX_COLUMNS:
        return None
    text = io.BytesIO("\n".join(cell[1:-1] for cell in cells).encode())
    try:
        frame = pd.read_csv(text, header=None, dtype=np.float64, na_filter=False)
    except ValueError:
        return None
    if len(frame) != len(cells):
        return None
    return frame.to_numpy(), [f"[{index}]" for index in range(frame.shape[1])]


def _even_block(cells: list) -> tuple[np.ndarray, list[str]] | None:
    """Convert all cells at once, if they are lists of one shape or objects with the same keys."""
    count, suffixes = len(cells), None
    try:
        if isinstance(cells[0], str):
            cells = json.loads(f"[{','.join(cells)}]")
        if isinstance(cells[0], dict) and len(set(map(len, cells))) == 1:
            keys = list(cells[0])
            suffixes = [f".{label_text(key)}" for key in keys]
            cells = [[cell[key] for key in keys] for cell in cells]
        block = np.array(cells)
    except (ValueError, TypeError, LookupError, RecursionError):
        return None
    deepest = 2 if suffixes else limits.MAX_NESTING + 1
    if block.dtype.kind not in "biuf" or len(block) != count or not 2 <= block.ndim <= deepest:
        return None
    suffixes = suffixes or _index_suffixes(block)
    return block.reshape(count, len(suffixes)), suffixes


def _index_suffixes(block: np.ndarray) -> list[str]:
    return ["".join(f"[{i}]" for i in at) for at in np.ndindex(block.shape[1:])]


def _uneven_block(
    sheet: Sheet, name: str, cells: list, rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    records, entries = [], set()
    for row, cell in zip(rows, cells):
        try:
            records.append({} if _is_blank(cell) else dict(_entries(_container(cell), sheet)))
        except _Unusable as problem:
            raise sheet.error(row, name, str(problem)) from None
        entries.update(records[-1])
        limits.check_shape(f"{sheet.name}, column {name!r},", len(sheet), len(entries))
    frame = pd.DataFrame(records, index=pd.RangeIndex(len(records)))
    return frame.to_numpy(np.float64), list(frame.columns)


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in BLANKS
    return not isinstance(cell, CONTAINERS) and bool(pd.isna(cell))


def _container(cell: object) -> object:
    value = _parse(cell.strip()) if isinstance(cell, str) else cell
    if not isinstance(value, CONTAINERS):
        raise _Unusable(
            f"{shown(cell)} is not a whole list or object, as the column's other cells should be. "
            'Write it as [0.2, 0.8] or {"left": 0.2, "right": 0.8}.'
        )
    return value


def _parse(text: str) -> object:
    """Parse JSON, or what Python, NumPy or PyTorch print. Return None for anything else."""
    if re.match(rf"(?:[\[({{]\s*){{{limits.MAX_NESTING + 1}}}", text):
        raise _Unusable(_TOO_DEEP)
    try:
        return json.loads(text)
    except RecursionError:
        raise _Unusable(_TOO_DEEP) from None
    except ValueError:
        pass
    if "..." in text:
        raise _Unusable("the list was shortened with '...' when saved. Save it with .tolist().")
    text = re.sub(r",\s*dtype=[\w.]+|\b(?:np\.\w+|array|Array|tensor)(?=\()", "", text)
    if ";" in text:
        text = text.replace(",", ".").replace(";", ",")
    elif "," not in text and "{" not in text:
        text = re.sub(r"(?<=[\w.\]])\s+(?=[-+\w.\[])", ",", text)
    try:
        return ast.literal_eval(re.sub(r"\bnan\b", "None", text))
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None


def _entries(
    value: object, sheet: Sheet, suffix: str = "", depth: int = 0
) -> Iterator[tuple[str, float]]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, CONTAINERS) and depth == limits.MAX_NESTING:
        raise _Unusable(_TOO_DEEP)
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _entries(inner, sheet, f"{suffix}.{label_text(key)}", depth + 1)
    elif isinstance(value, list | tuple):
        for index, inner in enumerate(value):
            yield from _entries(inner, sheet, f"{suffix}[{index}]", depth + 1)
    elif value is not None:
        try:
            number = parse_number(value, sheet.decimal, False) if isinstance(value, str) else value
            yield suffix, float(cast("float", number))
        except (ValueError, TypeError, OverflowError):
            problem = f"entry {suffix} is {shown(value)}, which is not a number. Correct it."
            raise _Unusable(problem) from None
