"""From a DataFrame or a path to a `Sheet`: compression, encoding and format, told by content."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from tdjax.core.errors import InputError
from tdjax.core.extras import require
from tdjax.core.files import marked_encoding
from tdjax.data.table import limits
from tdjax.data.table.delimited import read_delimited
from tdjax.data.table.json_lines import is_json, read_json
from tdjax.data.table.sheet import Sheet, counted, tidy

_BLOCK = 2**20
_SAVE_AS = "Save the table as CSV, JSON Lines or Parquet."


def load(
    source: Any, expected: set[str], as_text: set[str], encoding: str | None, decimal: str | None
) -> Sheet:
    """`expected` names help to find the header; columns in `as_text` keep their spelling."""
    if isinstance(source, pd.DataFrame):
        sheet = Sheet(_with_index_columns(source), "The DataFrame", "row with index")
        sheet.notes.append("Read a DataFrame.")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            with contextlib.ExitStack() as stack:
                sheet = _load_file(path, stack, expected, as_text, encoding, decimal)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            cause = tidy(getattr(error, "strerror", None) or error).rstrip(".")
            raise InputError(
                f"Cannot read {path}: {cause}. Check the path, and that it is one whole file."
            ) from None
    else:
        raise InputError(f"Expected a DataFrame or a path, but got {type(source).__name__}.")
    limits.check_shape(sheet.name, *sheet.frame.shape)
    sheet.frame = sheet.frame.set_axis([tidy(name) for name in sheet.frame.columns], axis=1)
    if decimal:
        sheet.decimal, sheet.decimal_is_stated = decimal, True
    sheet.drop_filler_rows()
    if not len(sheet):
        raise InputError(f"{sheet.name} has no rows of data. Give a table with a row a step.")
    sheet.notes[0] += f" It has {counted(len(sheet), 'row')}."
    return sheet


def _with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named).set_axis(frame.index) if named else frame


def _load_file(
    path: Path,
    stack: contextlib.ExitStack,
    expected: set[str],
    as_text: set[str],
    encoding: str | None,
    decimal: str | None,
) -> Sheet:
    name = path.name
    if path.is_dir() and any(path.glob("*.parquet")):
        raise InputError(f"{path} is a folder. Name one file, or pass pd.read_parquet(folder).")
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    if not file.seekable():
        file = _spool(_blocks(file), name, stack)
    limits.check_bytes(name, _size(file))
    unpacked, packing = _decompressed(file, name)
    if packing:
        file = _spool(_blocks(stack.enter_context(unpacked)), name, stack, _size(file))
    head = _head(file)
    if head.startswith(b"PAR1") and b"\x15" in head[4:8]:
        sheet = _read_parquet(file, name)
    else:
        file, encoding_note = _as_utf8(file, name, encoding, stack)
        lines = _count_lines(file, name)
        if is_json(_head(file)):
            sheet = read_json(file, name, _size(file))
        else:
            sheet = read_delimited(file, name, lines, expected, as_text, decimal)
        sheet.notes.insert(1, encoding_note)
    if packing:
        sheet.notes.insert(1, f"The file is compressed with {packing}.")
    return sheet


def _size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(4096)
    file.seek(0)
    return head


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(_BLOCK), b"")


def _spool(
    blocks: Iterable[bytes], name: str, stack: contextlib.ExitStack, packed_size: int | None = None
) -> IO[bytes]:
    """On disk, so that the text and the numbers parsed from it are not in memory together."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for block in blocks:
        file.write(block)
        limits.check_bytes(name, file.tell(), packed_size)
    file.seek(0)
    return file


def _decompressed(file: IO[bytes], name: str) -> tuple[Any, str | None]:
    head = _head(file)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(file), "gzip"
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open(file), "bzip2"
    if head.startswith(b"\xfd7zXZ"):
        return lzma.open(file), "xz"
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        return require("pyarrow", "parquet").CompressedInputStream(file, "zstd"), "Zstandard"
    if not head.startswith(b"PK\x03\x04"):
        return file, None
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(f"{name} is a spreadsheet workbook. {_SAVE_AS}")
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    if len(members) != 1:
        raise InputError(f"{name} holds {len(members)} files. Unzip it, and name one of them.")
    try:
        return archive.open(members[0]), "zip"
    except RuntimeError:
        raise InputError(f"{name} has a password or an unusual method. Unzip it first.") from None


def _read_parquet(file: IO[bytes], name: str) -> Sheet:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        reader = parquet.ParquetFile(file)
        about = reader.metadata
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        limits.check_shape(name, about.num_rows, about.num_columns)
        limits.check_bytes(name, sum(group.total_byte_size for group in groups))
        values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        limits.check_shape(name, about.num_rows, values // max(about.num_rows, 1))
        frame = reader.read().to_pandas(
            maps_as_pydicts="lossy", split_blocks=True, self_destruct=True
        )
    except arrow.ArrowException as error:
        raise InputError(f"{name} is damaged Parquet ({tidy(error)}). Write it again.") from None
    frame = _with_index_columns(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Sheet(frame, name, notes=[f"Read {name} as Parquet."])


def _as_utf8(
    file: IO[bytes], name: str, stated: str | None, stack: contextlib.ExitStack
) -> tuple[IO[bytes], str]:
    head = _head(file)
    marked = marked_encoding(head)
    if not (marked or stated) and b"\0" in head:
        raise InputError(f"{name} is not a text table. {_SAVE_AS}")
    if known := marked or stated:
        try:
            "".encode(known)
            return _recoded(file, known, "strict", name, stack), f"The text is {known}."
        except UnicodeError:
            raise InputError(
                f"{name} is not valid {known}. Check --encoding, or save it again as UTF-8."
            ) from None
        except LookupError:
            raise InputError(f"--encoding {known!r} is not known. Try cp1252.") from None
    with contextlib.suppress(UnicodeError):
        for _ in codecs.iterdecode(_blocks(file), "utf-8"):
            pass
        return file, "The text is UTF-8."
    # Digits and separators are the same in every Windows code page, so the wrong one can only
    # misspell names and labels. Going byte by byte keeps a label whole where encodings are mixed.
    codecs.register_error("tdjax-cp1252", _as_cp1252)
    return _recoded(file, "utf-8", "tdjax-cp1252", name, stack), (
        "Some text is not UTF-8, and was read as cp1252. Numbers are not affected; if names or "
        "labels look wrong, give the code page with --encoding."
    )


def _recoded(
    file: IO[bytes], encoding: str, errors: str, name: str, stack: contextlib.ExitStack
) -> IO[bytes]:
    file.seek(0)
    text = codecs.iterdecode(_blocks(file), encoding, errors)
    return _spool((part.encode() for part in text), name, stack)


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


def _count_lines(file: IO[bytes], name: str) -> int:
    file.seek(0)
    lines = unbroken = 0
    for block in _blocks(file):
        breaks = block.count(b"\n") or block.count(b"\r")
        lines += breaks
        unbroken = 0 if breaks else unbroken + len(block)
        limits.check_shape(name, lines, 1)
        if unbroken >= limits.MAX_LINE_BYTES:
            raise InputError(
                f"{name}, line {lines + 1}: longer than the limit of "
                f"{limits.MAX_LINE_BYTES // 2**20} MiB. Write one step a line."
            )
    return lines
