"""JSON Lines, and a JSON array of the same objects."""

import contextlib
import io
import json
from typing import IO, Any

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.core.extras import MissingExtra, require
from tdjax.data.table import limits
from tdjax.data.table.sheet import Sheet

_CHARACTERS_AT_ONCE = 2**22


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
        parts, columns, lines_read, schema = [], set(), 0, None
        while lines := text.readlines(_CHARACTERS_AT_ONCE):
            numbers = range(lines_read + 1, lines_read + 1 + len(lines))
            lines_read += len(lines)
            kept = [(n, line) for n, line in zip(numbers, lines) if _holds_data(line)]
            if not kept:
                continue
            numbers, lines = [n for n, _ in kept], [line.lstrip("\ufeff") for _, line in kept]
            part = None if schema is None else _parse_like(schema, lines, numbers)
            if part is None:
                records = [_parse(line, name, number) for number, line in zip(numbers, lines)]
                part = _frame(records, numbers, name, "line")
                schema = _arrow_schema(records[:: len(records) // 100 + 1])
            parts.append(part)
            columns.update(part.columns)
            limits.check_shape(name, lines_read, len(columns))
    return Sheet(pd.concat(parts), name, "line", [f"Read {name} as JSON Lines."])


def _arrow_schema(records: list[Any]) -> Any:
    """None without pyarrow, or if the records do not share one shape."""
    try:
        arrow = require("pyarrow", "parquet")
    except MissingExtra:
        return None
    try:
        return arrow.schema(arrow.array(records).type)
    except (arrow.ArrowException, OverflowError, UnicodeError):
        return None


def _parse_like(schema: Any, lines: list[str], numbers: list[int]) -> pd.DataFrame | None:
    """Several times faster than `json`, for lines shaped like earlier ones. Otherwise None."""
    arrow, reader = require("pyarrow", "parquet"), require("pyarrow.json", "parquet")
    options = reader.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error")
    try:
        table = reader.read_json(arrow.BufferReader("".join(lines).encode()), parse_options=options)
    except arrow.ArrowException:
        return None
    return table.to_pandas().set_axis(numbers) if len(table) == len(lines) else None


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
