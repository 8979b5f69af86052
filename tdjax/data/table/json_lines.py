"""JSON Lines, and a JSON array of the same objects."""

import contextlib
import io
import itertools
import json
from typing import IO, Any

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.sheet import Sheet

_LINES_AT_ONCE = 2000


def is_json(head: bytes) -> bool:
    lines = filter(_holds_data, head.decode(errors="replace").splitlines())
    return "".join(lines).lstrip().removeprefix("[").lstrip().startswith("{")


def _holds_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#", "/", "`", "\x1a")


def read_json(file: IO[bytes], name: str, size: int) -> Sheet:
    file.seek(0)
    is_array = file.read(4096).lstrip().startswith(b"[")
    file.seek(0)
    with io.TextIOWrapper(file, encoding="utf-8") as text:
        if is_array:
            return _read_array(text, name, size)
        numbered = ((number, line) for number, line in enumerate(text, 1) if _holds_data(line))
        parts, columns, rows = [], set(), 0
        while batch := list(itertools.islice(numbered, _LINES_AT_ONCE)):
            records = [_parse(line.lstrip("\ufeff"), name, number) for number, line in batch]
            parts.append(_frame(records, [number for number, _ in batch], name, "line"))
            columns.update(parts[-1].columns)
            rows += len(batch)
            limits.check_shape(name, rows, len(columns))
    return Sheet(pd.concat(parts), name, "line", [f"Read {name} as JSON Lines."])


def _read_array(text: IO[str], name: str, size: int) -> Sheet:
    if size > limits.MAX_JSON_ARRAY_BYTES:
        raise InputError(
            f"{name} is one JSON array over the limit of {limits.MAX_JSON_ARRAY_BYTES // 2**20} "
            "MiB. Write it as JSON Lines, one object a line."
        )
    records = _parse(text.read(), name, 1)
    frame = _frame(records, list(range(1, len(records) + 1)), name, "object")
    return Sheet(frame, name, "object", [f"Read {name} as a JSON array of objects."])


def _parse(text: str, name: str, line: int) -> Any:
    try:
        return json.loads(text.rstrip())
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {line + error.lineno - 1}, character {error.colno}: not valid JSON "
            f"({error.msg}). Write one whole object a line."
        ) from None
    except ValueError:
        raise InputError(f"{name}, line {line}: a number is too long. Correct it.") from None
    except RecursionError:
        raise InputError(
            f"{name}, line {line}: nested past the limit of {limits.MAX_NESTING}. Flatten it."
        ) from None


def _frame(records: list[Any], numbers: list[int], name: str, row_word: str) -> pd.DataFrame:
    for number, record in zip(numbers, records):
        if not isinstance(record, dict):
            raise InputError(
                f"{name}, {row_word} {number}: not an object. Write each step as one, such as "
                '{"episode": 1, "state": 0, "reward": 1}.'
            )
    limits.check_shape(name, len(records), len(set().union(*records)))
    frame = pd.DataFrame(records, index=pd.Index(numbers))
    for column, value in records[0].items():
        if isinstance(value, list):
            # Arrays take a quarter of the memory of lists. Uneven lists are judged later.
            with contextlib.suppress(ValueError):
                block = np.array(frame[column].tolist())
                if block.dtype.kind in "fi":
                    frame[column] = pd.Series(list(block), frame.index, dtype=object)
    return frame
