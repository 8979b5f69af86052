"""Whole columns as numbers, flags or labels. Each distinct odd spelling is parsed once."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tdjax.data.table.sheet import Sheet, tidy
from tdjax.data.table.spelling import BLANKS, AmbiguousNumber, decimal_mark, parse_number

CONTAINERS = (list, tuple, dict, np.ndarray)


def numbers(sheet: Sheet, name: str) -> np.ndarray:
    """In float64, with NaN for blanks. Text that is not a number is an error."""
    column = sheet.column(name)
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
    codes, texts = _distinct(column)
    values = np.full(len(texts) + 1, np.nan)
    decimal = sheet.decimal
    if decimal is None and any("," in text and decimal_mark(text) == "," for text in texts):
        decimal = ","
    if decimal != ",":
        # A whole column of numbers as text is common, and NumPy converts it at once.
        try:
            if "_" not in "".join(texts):
                values[:-1] = np.array(texts, np.float64)
                return values[codes]
        except ValueError:
            pass
    for code, text in enumerate(texts):
        try:
            values[code] = parse_number(text, decimal, sheet.decimal_is_stated)
        except AmbiguousNumber:
            problem = "may have decimals or thousands. Give the decimal mark with --decimal."
            sheet.refuse(np.flatnonzero(codes == code), name, "{cell} " + problem)
        except ValueError:
            problem = "is not a number. Correct it, or name another column."
            sheet.refuse(np.flatnonzero(codes == code), name, "{cell} " + problem)
    return values[codes]


def require_finite(sheet: Sheet, name: str, values: np.ndarray, rows: np.ndarray) -> None:
    """`values` are those of `rows`."""
    if not np.isfinite(values).all():
        sheet.refuse_missing(rows[np.isnan(values)], name)
        problem = "{cell} is not finite. Correct it, or remove the episode."
        sheet.refuse(rows[np.isinf(values)], name, problem)


def flags(sheet: Sheet, name: str) -> np.ndarray:
    """1, 0, or NaN for a blank."""
    codes, texts = _distinct(sheet.column(name))
    values = np.full(len(texts) + 1, np.nan)
    for code, text in enumerate(texts):
        try:
            values[code] = parse_number(text, sheet.decimal, False)
        except ValueError:
            values[code] = -1
        if values[code] not in (0, 1) and not np.isnan(values[code]):
            problem = "{cell} is neither true nor false. Write true/false, yes/no or 1/0."
            sheet.refuse(np.flatnonzero(codes == code), name, problem)
    return values[codes]


def labels(sheet: Sheet, *names: str) -> tuple[np.ndarray, list[str]]:
    """Codes shaped (columns, rows), with -1 for blanks, and the text of each code.

    Labels are sorted, numbers first and by value, so that the order of the rows does not matter.
    """
    columns = [_distinct(sheet.column(name)) for name in names]
    spelled = [[label_text(text) for text in texts] for _, texts in columns]
    known = sorted({text for texts in spelled for text in texts if not _is_blank_label(text)})
    values: Any = pd.to_numeric(pd.Series(known, dtype=object), errors="coerce")
    known = [known[index] for index in np.argsort(values.to_numpy(float), kind="stable")]
    code_of = {text: code for code, text in enumerate(known)}
    recoded = [
        np.array([*(code_of.get(text, -1) for text in texts), -1])[codes]
        for (codes, _), texts in zip(columns, spelled)
    ]
    return np.stack(recoded), known


def label_text(value: object) -> str:
    """3.0 is the label 3: one blank in a column is enough for programs to write it that way."""
    text = str(value)
    if text.isascii() and text.isalnum():
        return text
    text = tidy(text)
    whole = re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)
    return whole[1] if whole else text


def blanks(sheet: Sheet, name: str) -> np.ndarray:
    """For a column of any kind, such as actions."""
    column = sheet.column(name)
    missing = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return missing
    return missing | np.array(
        [isinstance(cell, str) and _is_blank_label(cell.strip()) for cell in column], bool
    )


def _is_blank_label(text: str) -> bool:
    # "None" is a likely name for an action or a state.
    return text.lower() in BLANKS and text.lower() != "none"


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes, with -1 for nulls, and the text of each distinct cell."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(column.astype(object).map(_as_text, na_action="ignore"))
    return codes, [_as_text(value) for value in values.tolist()]


def _as_text(cell: Any) -> str:
    return str(cell.tolist() if isinstance(cell, np.ndarray) else cell)
