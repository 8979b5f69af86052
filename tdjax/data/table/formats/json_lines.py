"""JSON Lines, and whole JSON documents. pyarrow reads regular blocks, and `json` reads the rest."""

import json
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.formats.blocks import GrowingTable, count_lines, line_blocks
from tdjax.data.table.formats.frames import arrow_column
from tdjax.data.table.layout import fact
from tdjax.data.table.sheet import Column, Sheet, by_name, column_of, is_too_long_for_floats
from tdjax.system.extras import MissingExtra, require
from tdjax.system.threads import in_threads

if TYPE_CHECKING:
    import pyarrow

Columns: TypeAlias = dict[str, Column]
_SAMPLE_BYTES = 2**18


def is_json(head: bytes) -> bool:
    lines = filter(_holds_data, head.decode(errors="replace").splitlines())
    return "".join(lines).lstrip().removeprefix("[").lstrip().startswith("{")


def _holds_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#", "/", "`", "\x1a")


def read_json(file: IO[bytes], name: str, size: int, line_count: int) -> Sheet:
    file.seek(0)
    sample = file.read(_SAMPLE_BYTES) + file.readline()
    file.seek(0)
    if sample.lstrip().startswith(b"[") or sample.lstrip().splitlines()[0].strip() == b"{":
        return _read_document(file, name, size)
    inferred = _read_with_arrow(sample, None)
    schema = None if inferred is None else inferred.schema

    def parse(block: bytes, lines: range) -> tuple[Columns, Sequence[int]]:
        columns = _quick_columns(block, len(lines), schema)
        if columns is not None:
            return columns, lines
        texts = zip(lines, (line.decode().lstrip("\ufeff") for line in block.splitlines()))
        records = {n: _parse(text, name, n) for n, text in texts if _holds_data(text)}
        return _columns(records, name, "line"), list(records)

    table, numbers = GrowingTable(name, line_count + 1), np.empty(line_count + 1, np.int32)
    for columns, lines in in_threads(parse, _numbered_blocks(file)):
        numbers[table.length : table.length + len(lines)] = lines
        table.append(columns, len(lines))
    named, notes = by_name(table.columns().items()), (fact(f"Read {name} as JSON Lines."),)
    return Sheet(name, named, table.length, lambda row: f"line {numbers[row]}", notes)


def _numbered_blocks(file: IO[bytes]) -> Iterator[tuple[bytes, range]]:
    lines = range(1, 1)
    for block in line_blocks(file):
        count = count_lines(block) + (not block.endswith((b"\n", b"\r")))
        lines = range(lines.stop, lines.stop + count)
        yield block, lines


def _read_with_arrow(block: bytes, schema: "pyarrow.Schema | None") -> "pyarrow.Table | None":
    """Return None if pyarrow is not installed, or if it cannot give each key one type."""
    try:
        arrow, reader = require("pyarrow", "parquet"), require("pyarrow.json", "parquet")
    except MissingExtra:
        return None
    if not _starts_objects(block) or (schema is None and not _is_shallow(block)):
        return None
    strictness = "infer" if schema is None else "error"
    try:
        table = reader.read_json(
            arrow.BufferReader(block),
            reader.ReadOptions(use_threads=False, block_size=len(block) + 1),
            reader.ParseOptions(explicit_schema=schema, unexpected_field_behavior=strictness),
        )
    except arrow.ArrowException:
        return None
    if any("timestamp[s]" in str(kind) for kind in table.schema.types):  # Text must stay text.
        flat = [
            f.with_type(arrow.string()) if f.type == "timestamp[s]" else f for f in table.schema
        ]
        return _read_with_arrow(block, arrow.schema(flat)) if schema is None else None
    return table


def _starts_objects(block: bytes) -> bool:
    """Whether each line starts an object. pyarrow would let a line be blank, or `null`."""
    codes = np.frombuffer(block, np.uint8)
    starts = np.append(0, np.flatnonzero(codes[:-1] == ord("\n")) + 1)
    return bool(block) and bool((codes[starts] == ord("{")).all())


def _is_shallow(block: bytes) -> bool:
    """Check the nesting first, because pyarrow infers types by a recursion that has no limit."""
    brackets = block.translate(None, bytes(set(range(256)) - set(b"[]{}")))
    codes = np.frombuffer(brackets, np.uint8)
    depths = np.cumsum(np.where((codes == ord("[")) | (codes == ord("{")), 1, -1))
    return bool(depths.max(initial=0) - depths.min(initial=0) <= 2 * limits.MAX_NESTING)


def _quick_columns(block: bytes, lines: int, schema: "pyarrow.Schema | None") -> Columns | None:
    """Read a block several times faster than `json` does, or return None if it is irregular."""
    table = _read_with_arrow(block, schema)
    if table is None and schema is not None:
        table = _read_with_arrow(block, None)
    if table is None or len(table) != lines:
        return None
    columns = {name: arrow_column(table[name]) for name in table.column_names}
    for name, column in columns.items():
        if is_too_long_for_floats(column):
            if table[name].type != "int64":
                return None
            columns[name] = pd.Series(table[name].to_pylist(), dtype=object)
    return columns


def _read_document(file: IO[bytes], name: str, size: int) -> Sheet:
    """Read an array of objects, or one object that is spread over several lines."""
    if size > limits.MAX_JSON_ARRAY_BYTES:
        raise InputError(
            f"{name} is one JSON document over the limit of {limits.MAX_JSON_ARRAY_BYTES // 2**20} "
            "MiB. Write it as JSON Lines, one object a line."
        )
    document = _parse(file.read().decode(), name, 1)
    records = dict(enumerate(document if isinstance(document, list) else [document], 1))
    columns = by_name(_columns(records, name, "object").items())
    notes = (fact(f"Read {name} as JSON."),)
    return Sheet(name, columns, len(records), lambda row: f"object {row + 1}", notes)


def _parse(text: str, name: str, line: int) -> object:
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


def _columns(records: dict[int, object], name: str, row_word: str) -> Columns:
    """Turn records, given by their line numbers, into columns."""
    objects = []
    for number, record in records.items():
        if not isinstance(record, dict):
            raise InputError(
                f"{name}, {row_word} {number}: not an object. Write each step as one, such as "
                '{"episode": 1, "state": 0, "reward": 1}.'
            )
        objects.append(record)
    keys = dict.fromkeys(key for record in objects for key in record)
    limits.check_shape(name, len(objects), len(keys))
    return {key: column_of([record.get(key) for record in objects]) for key in keys}
