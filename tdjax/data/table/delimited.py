"""CSV and its relatives: finding the header, the separator and the decimal mark."""

import csv
import io
import itertools
import re
import warnings
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.sheet import Sheet, counted, name_key, shown, tidy
from tdjax.data.table.spelling import AMBIGUOUS, decimal_mark

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_HEADER_WITHIN = 100
_SAMPLE_BYTES = 2**18


class _Header(NamedTuple):
    names: list[str]
    separator: str
    row: int
    lines: int


def read_delimited(
    file: IO[bytes],
    name: str,
    line_count: int,
    expected: set[str],
    as_text: set[str],
    decimal: str | None,
) -> Sheet:
    file.seek(0)
    lines = (file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES)).splitlines(keepends=True)
    text = [line.decode(errors="replace") for line in lines]
    header = _find_header(text, name, expected)
    sample = [cells for cells, _ in _records(text[header.lines :], header.separator, 2000)]
    # A spare column catches cells beyond the header, which pandas would take for an index.
    width = max(map(len, [header.names, *sample])) + 1
    limits.check_shape(name, line_count, width - 1)
    decimal = decimal or _find_decimal(sample, header, name)

    file.seek(sum(map(len, lines[: header.lines])))
    settings: dict[str, Any] = {
        "sep": header.separator,
        "header": None,
        "names": range(width),
        "dtype": {i: str for i, title in enumerate(header.names) if name_key(title) in as_text},
        "decimal": decimal or ".",
        "keep_default_na": False,
        "na_values": ["", "NA", "NaN", "nan", "null", "NULL"],
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = _parse(file, settings)
    except pd.errors.ParserError as error:
        raise _explain(str(error), name, header) from None
    frame.index = pd.RangeIndex(header.row + 1, header.row + 1 + len(frame))
    for _, spare in frame.iloc[:, len(header.names) :].items():
        filled = spare.dropna().astype(str).str.strip()
        if (filled != "").any():
            raise _too_many_cells(name, filled.index[np.argmax(filled != "")], header)
    frame = frame.iloc[:, : len(header.names)].set_axis(header.names, axis=1)

    notes = [f"Read {name} as text separated by {_SEPARATORS[header.separator]}."]
    if header.row > 1:
        notes.append(f"Skipped {counted(header.row - 1, 'row')} above the header.")
    if decimal == ",":
        notes.append("Numbers have decimal commas.")
    return Sheet(frame, name, notes=notes, decimal=decimal)


def _parse(file: IO[bytes], settings: dict[str, Any]) -> pd.DataFrame:
    """pandas refuses more names than the file has cells, so a row of that width goes first."""
    first_row = settings["sep"].join(['""'] * len(settings["names"])) + "\n"
    joined = io.BufferedReader(_Prefixed(first_row.encode(), file))
    return pd.read_csv(joined, **settings).iloc[1:]


class _Prefixed(io.RawIOBase):
    def __init__(self, prefix: bytes, rest: IO[bytes]) -> None:
        self.prefix, self.rest = io.BytesIO(prefix), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.prefix.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _records(lines: list[str], separator: str, most: int) -> list[tuple[list[str], int]]:
    """Each record, and the number of lines used up to its end."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    records = []
    try:
        for cells in itertools.islice(reader, most):
            records.append((cells, reader.line_num))
    except csv.Error:
        pass  # This is only a sample. The full parse reports what is wrong.
    return records


def _find_header(lines: list[str], name: str, expected: set[str]) -> _Header:
    """The row with the most expected names. Titles and comments have few, or the wrong width."""
    best, best_score = None, (False, False, 0, 0)
    for separator in _SEPARATORS:
        if separator == " " and best_score[0]:
            break
        records = _records(lines, separator, _HEADER_WITHIN + 20)
        for row, (cells, used) in enumerate(records[:_HEADER_WITHIN], 1):
            keys = [name_key(cell) for cell in cells if re.match(r"\W*[^\W\d]", cell)]
            matches = len(expected.intersection(keys))
            if len(keys) < 2 and not (matches and len(cells) > 1):
                continue
            below = [len(other) for other, _ in records[row:] if other]
            fits = not below or abs(np.median(below) - len(cells)) <= 1
            score = (matches > 0, bool(fits), matches, len(keys))
            if score > best_score:
                best, best_score = _Header(list(map(tidy, cells)), separator, row, used), score
    if best is None:
        raise InputError(
            f"{name} has no header in its first {_HEADER_WITHIN} rows. Start it with a row of "
            "column names, such as episode,step,state,reward."
        )
    # numpy.savetxt writes its header as a comment.
    first = best.names[0].lstrip("# ")
    bare_mark = best.separator == " " and not first
    return best._replace(names=best.names[1:] if bare_mark else [first, *best.names[1:]])


def _find_decimal(sample: list[list[str]], header: _Header, name: str) -> str | None:
    marks = [decimal_mark(cell) for cells in sample for cell in cells]
    if marks.count(",") > marks.count("."):
        return ","
    if "." in marks:
        return "."
    if header.separator == ";":
        for row, cells in enumerate(sample, header.row + 1):
            for column, cell in zip(header.names, cells):
                if AMBIGUOUS.fullmatch(cell.strip()):
                    raise InputError(
                        f"{name}, row {row}, column {column!r}: {shown(cell)} may have decimals "
                        "or thousands. Give the decimal mark with --decimal ',' or --decimal '.'."
                    )
    return None


def _too_many_cells(name: str, row: object, header: _Header) -> InputError:
    return InputError(
        f"{name}, row {row}: there are cells beyond the last column, {header.names[-1]!r}. Put "
        f"quotes around cells that contain {_SEPARATORS[header.separator]}, or name every column."
    )


def _explain(message: str, name: str, header: _Header) -> InputError:
    if found := re.search(r"fields in line (\d+)", message):
        return _too_many_cells(name, header.row + int(found[1]) - 1, header)
    if found := re.search(r"string starting at row (\d+)", message):
        row = header.row + int(found[1])
        return InputError(f"{name}, row {row}: a quote is never closed. Close or remove it.")
    return InputError(f"{name} cannot be parsed ({tidy(message)}). Save it again as CSV.")
