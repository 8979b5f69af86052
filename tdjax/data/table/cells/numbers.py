"""Whole columns as numbers, flags or times. Each distinct odd spelling is parsed once."""

import contextlib
import re

import numpy as np
import pandas as pd

from tdjax.data.numeric import EXACT_BELOW
from tdjax.data.table.cells.labels import blanks, distinct
from tdjax.data.table.cells.spelling import AmbiguousNumber, decimal_mark, parse_number
from tdjax.data.table.sheet import Sheet, once

BLANK_FLAG = -1


@once
def numbers(sheet: Sheet, name: str) -> np.ndarray:
    """Read a column in float64, with NaN for blanks. Text that is not a number is an error."""
    column = sheet.column(name)
    if column.dtype == np.float64:
        return column.to_numpy()  # A view, so that a large table is not held twice.
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype == object:
        # Where numbers and text are mixed, only the text is open to more than one reading.
        is_number = np.array([isinstance(cell, int | float) for cell in column], bool)
        values = _parse_text(sheet, name, column.mask(is_number))
        values[is_number] = [_as_float(cell) for cell in column[is_number]]
        return values
    return _parse_text(sheet, name, column)


def _as_float(number: float) -> float:
    try:
        return float(number)
    except OverflowError:
        return np.inf


def _parse_text(sheet: Sheet, name: str, column: pd.Series) -> np.ndarray:
    codes, texts = distinct(column)
    values, decimal = np.full(len(texts) + 1, np.nan), sheet.decimal
    if decimal is None and any("," in text and decimal_mark(text) == "," for text in texts):
        decimal = ","
    if decimal != "," and "_" not in "".join(texts):
        with contextlib.suppress(ValueError):  # Plain numbers are common, and NumPy is quick.
            return np.append(np.array(texts, np.float64), np.nan)[codes]
    for code, text in enumerate(texts):
        try:
            values[code] = parse_number(text, decimal, sheet.decimal_is_stated)
        except ValueError as error:
            problem = "is not a number. Correct it, or name another column."
            if isinstance(error, AmbiguousNumber):
                problem = "may have decimals or thousands. Give the decimal mark with --decimal."
            sheet.refuse(np.flatnonzero(codes == code), name, "{cell} " + problem)
    return values[codes]


def require_finite(sheet: Sheet, name: str, values: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a blank or an infinity among `values`, which come from `rows` of the column."""
    if not np.isfinite(values).all():
        sheet.refuse_missing(rows[np.isnan(values)], name)
        problem = "{cell} is not finite. Correct it, or remove the episode."
        sheet.refuse(rows[np.isinf(values)], name, problem)


@once
def flags(sheet: Sheet, name: str) -> np.ndarray:
    """Read a column of truth values as 1, 0 and `BLANK_FLAG`."""
    if sheet.column(name).dtype == bool:
        return sheet.column(name).to_numpy().view(np.int8)
    codes, texts = distinct(sheet.column(name))
    values = np.full(len(texts) + 1, BLANK_FLAG, np.int8)
    for code, text in enumerate(texts):
        try:
            if not np.isnan(number := parse_number(text, sheet.decimal, False)):
                values[code] = (0, 1).index(number)
        except ValueError:
            problem = "{cell} is neither true nor false. Write true/false, yes/no or 1/0."
            sheet.refuse(np.flatnonzero(codes == code), name, problem)
    return values[codes]


def marked(sheet: Sheet, *names: str) -> np.ndarray:
    """Find the rows in which any of the columns is true."""
    return np.any([np.zeros(len(sheet), bool), *(flags(sheet, n) == 1 for n in names)], axis=0)


def holds_dates(sheet: Sheet, name: str) -> bool:
    column = sheet.column(name)
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM"
    return any(
        re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", str(cell)) for cell in column.dropna().head(1)
    )


@once
def times(sheet: Sheet, name: str, only_order: bool) -> np.ndarray:
    """Read step numbers or times as floats. Where those could not hold them, give their ranks."""
    if holds_dates(sheet, name):
        dates = sheet.column(name)
        if dates.dtype.kind not in "mM":
            dates = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
            if len(unread := np.flatnonzero(dates.isna())):
                problem = "the order of day and month in {cell} is not certain."
                unread = unread[~blanks(sheet, name)[unread]]
                sheet.refuse(unread, name, f"{problem} Write it as 2024-01-31.")
        return dates.rank(method="dense").to_numpy(np.float64, na_value=np.nan)
    values = numbers(sheet, name)
    sheet.refuse(np.flatnonzero(np.isinf(values)), name, "{cell} is not finite. Correct it.")
    if not (np.abs(values) >= EXACT_BELOW).any():
        return values
    codes, texts = distinct(sheet.column(name))
    if not all(text.strip().removeprefix("-").isdecimal() for text in texts):
        return values
    exact = np.array([int(text) for text in texts], object)
    # They start at 2, since steps that start at 0 or 1 are expected to do so in every episode.
    small = np.unique(exact, return_inverse=True)[1] if only_order else exact - exact.min() + 2
    return np.append(small.astype(float), np.nan)[codes]
