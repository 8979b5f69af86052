"""CSV and its relatives. pandas parses them, once the header and the conventions are known."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.cells.spelling import AMBIGUOUS, decimal_mark
from tdjax.data.table.formats.blocks import GrowingTable, line_blocks
from tdjax.data.table.layout import Decision, fact
from tdjax.data.table.names import expected_keys, text_keys
from tdjax.data.table.options import Options
from tdjax.data.table.sheet import Sheet, by_name, counted, name_key, shown, tidy
from tdjax.system.threads import in_threads

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_HEADER_WITHIN = 100
_SAMPLE_BYTES = 2**18
_SAMPLE_ROWS = 2000


class _Header(NamedTuple):
    """`row` counts from 1, and `lines` is how many lines the file has up to the header's end."""

    names: list[str]
    separator: str
    row: int
    lines: int


def read_delimited(file: IO[bytes], name: str, line_count: int, options: Options) -> Sheet:
    file.seek(0)
    lines = (file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES)).splitlines(keepends=True)
    header, as_text = _find_header(lines, name, expected_keys(options)), text_keys(options)
    sample = _sample(lines[header.lines :], header)
    quoted = _quote_lists(b"".join(lines[header.lines :]), header).splitlines(keepends=True)
    has_bare_lists = quoted != lines[header.lines :] and any(
        len(raw) > max(len(header.names), len(repaired))
        for raw, repaired in zip(sample, _sample(quoted, header))
    )
    sample = _sample(quoted, header) if has_bare_lists else sample
    # A spare column catches cells beyond the header, which pandas would take for an index.
    width = max(map(len, [header.names, *sample])) + 1
    limits.check_shape(name, line_count, width - 1)
    decimal = options.get("decimal") or _find_decimal(sample, header, name)
    # pandas refuses more names than a block has cells, so each block starts with a full row.
    full_row = header.separator.join("0" * width).encode() + b"\n"

    def parse(block: bytes) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(full_row + (_quote_lists(block, header) if has_bare_lists else block)),
            sep=header.separator,
            header=None,
            dtype={i: str for i, title in enumerate(header.names) if name_key(title) in as_text},
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan", "null", "NULL"],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).iloc[1:]

    file.seek(sum(map(len, lines[: header.lines])))
    table = GrowingTable(name, line_count + 1)
    try:
        for frame in in_threads(parse, _whole_rows(file, width)):
            for _, spare in frame.iloc[:, len(header.names) :].items():
                if (filled := spare.dropna().astype(str).str.strip() != "").any():
                    row = table.length + filled.index[np.argmax(filled)]
                    raise _too_many_cells(name, header.row + int(row), header)
            table.append({i: frame.iloc[:, i] for i in range(len(header.names))}, len(frame))
    except pd.errors.ParserError as error:
        raise _explain(str(error), name, header, header.row + table.length) from None

    findings = (
        fact(f"Read {name} as text separated by {_SEPARATORS[header.separator]}."),
        fact(f"Skipped {counted(header.row - 1, 'row')} above the header." * (header.row > 1)),
        fact("Lists have no quotes around them, and each was read as one cell." * has_bare_lists),
        Decision("decimal", decimal, "Numbers have decimal commas." * (decimal == ",")),
    )
    columns, first = by_name(zip(header.names, table.columns().values())), header.row + 1
    sheet = Sheet(name, columns, table.length, lambda row: f"row {first + row}", findings, decimal)
    return sheet.but(separator=header.separator)


def _whole_rows(file: IO[bytes], width: int) -> Iterator[tuple[bytes]]:
    """Yield blocks that do not end inside a quoted cell. Wide tables get larger blocks."""
    pending, quotes = [], 0
    for block in line_blocks(file, 1 + width // 200):
        pending.append(block)
        quotes += block.count(b'"') if b'"' in block else 0
        if quotes % 2 == 0:
            yield (b"".join(pending),)
            pending = []
    if pending:
        yield (b"".join(pending),)


def _quote_lists(text: bytes, header: _Header) -> bytes:
    """Put quotes around each cell that is a list, tuple or object, as in 1,[0.1, 0.2],3."""
    if not any(bracket in text for bracket in b"[({"):
        return text
    nested = inside = r"[^\[\](){}\r\n]"
    for _ in range(limits.MAX_NESTING):
        bracketed = rf"[\[({{](?:{nested})*+[\])}}]"
        nested = rf"{inside}++|{bracketed}"
    edge = rf"[^{re.escape(header.separator)}\r\n]"
    # The first alternative passes over cells that already have quotes.
    cell = rf'(?<!{edge})(?: *+"(?:[^"]++|"")*+"|( *+\w*+(?=[\[({{])(?:{nested})) *(?!{edge}))'

    def quote(found: re.Match[bytes]) -> bytes:
        return b'"%s"' % found[1].strip().replace(b'"', b'""') if found[1] else found[0]

    return re.sub(cell.encode(), quote, text)


def _sample(lines: list[bytes], header: _Header) -> list[list[str]]:
    return [cells for cells, _ in _records(lines, header.separator, _SAMPLE_ROWS)]


def _records(lines: list[bytes], separator: str, most: int) -> list[tuple[list[str], int]]:
    """Return each record, with the number of lines used up to its end."""
    text = (line.decode(errors="replace") for line in lines)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    records = []
    try:
        for cells in itertools.islice(reader, most):
            records.append((cells, reader.line_num))
    except csv.Error:
        pass  # This is only a sample. The full parse reports what is wrong.
    return records


def _find_header(lines: list[bytes], name: str, expected: set[str]) -> _Header:
    """Find the row with the most expected names. A title has few of them, or the wrong width."""
    best, best_score = None, (False, False, 0, 0)
    for separator in _SEPARATORS:
        if separator == " " and best_score[0]:
            break
        records = _records(lines, separator, _HEADER_WITHIN + 20)
        for row, (cells, used) in enumerate(records[:_HEADER_WITHIN], 1):
            keys = [name_key(cell) for cell in cells if re.match(r"\W*[^\W\d]", cell)]
            matches = len(expected.intersection(keys))
            if len(keys) < 2 and not matches:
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
    """Choose the mark that most numbers have, among those that can be read only one way."""
    every_cell = list(itertools.chain.from_iterable(sample))
    commas = sum(decimal_mark(cell) == "," for cell in every_cell if "," in cell)
    with_points = (cell for cell in every_cell if decimal_mark(cell) == ".")
    points = len(list(itertools.islice(with_points, commas + 1)))
    if commas or points:
        return "," if commas > points else "."
    if header.separator == ";":
        for row, cells in enumerate(sample, header.row + 1):
            for column, cell in zip(header.names, cells):
                if AMBIGUOUS.fullmatch(cell.strip()):
                    raise InputError(
                        f"{name}, row {row}, column {column!r}: {shown(cell)} may have decimals "
                        "or thousands. Give the decimal mark with --decimal ',' or --decimal '.'."
                    )
    return None


def _too_many_cells(name: str, row: int, header: _Header) -> InputError:
    return InputError(
        f"{name}, row {row}: there are cells beyond the last column, {header.names[-1]!r}. Put "
        f"quotes around cells that contain {_SEPARATORS[header.separator]}, or name every column."
    )


def _explain(message: str, name: str, header: _Header, rows_before: int) -> InputError:
    """Reword an error of pandas, whose line numbers count from the start of the block."""
    if found := re.search(r"fields in line (\d+)", message):
        return _too_many_cells(name, rows_before + int(found[1]) - 1, header)
    if found := re.search(r"string starting at row (\d+)", message):
        row = rows_before + int(found[1])
        return InputError(f"{name}, row {row}: a quote is never closed. Close or remove it.")
    return InputError(f"{name} cannot be parsed ({tidy(message)}). Save it again as CSV.")
