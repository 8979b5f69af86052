"""A loaded table that remembers where its rows came from."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError

# One position in the table, often taken out of an array.
Row = int | np.integer | np.ndarray


def tidy(text: object) -> str:
    """Without the spaces and invisible marks that editors leave around text."""
    visible = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", str(text))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def name_key(name: object) -> str:
    """What is left of a column's name without case, spaces and punctuation. s' is s next."""
    return re.sub(r"[\W_]", "", re.sub("['′’]$", "next", tidy(name)).casefold())


def shown(value: Any) -> str:
    """A cell, short enough for a one-line message."""
    text = f"{value:.12g}" if isinstance(value, float) else tidy(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass
class Sheet:
    """The frame's index holds the row numbers that the user sees; code uses positions."""

    frame: pd.DataFrame
    name: str
    row_word: str = "row"
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    decimal_is_stated: bool = False

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def column(self, name: str) -> pd.Series:
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"{self.name} has several columns named {name!r}. Rename all but one.")
        return column

    def place(self, row: Row) -> str:
        return f"{self.row_word} {tidy(self.frame.index[int(row)])}"

    def cell(self, row: Row, column: str) -> str:
        return shown(self.column(column).iloc[int(row)])

    def error(self, row: Row, column: str, problem: str) -> InputError:
        return InputError(f"{self.name}, {self.place(row)}, column {column!r}: {problem}")

    def refuse(self, rows: np.ndarray, column: str, problem: str) -> None:
        """Raise for the first of `rows`, if there are any. `{cell}` stands for its value."""
        if len(rows):
            problem = problem.replace("{cell}", self.cell(rows.min(), column))
            more = f" {len(rows):,} rows have this problem." if len(rows) > 1 else ""
            raise self.error(rows.min(), column, problem + more)

    def refuse_missing(self, rows: np.ndarray, column: str) -> None:
        self.refuse(rows, column, "the value is missing. Fill it in, or remove the episode.")

    def drop_filler_rows(self) -> None:
        """Blank rows, and the repeated headers of files that were joined."""
        blank = repeated = np.arange(len(self))
        for position, name in enumerate(self.names):
            if not (len(blank) or len(repeated)):
                return
            column = self.frame.iloc[:, position]
            cells = column.iloc[blank]
            empty = cells.isna().to_numpy()
            if column.dtype.kind == "O":
                empty = empty | _equal_text(cells, "")
            blank = blank[empty]
            if name and column.dtype.kind == "O":
                repeated = repeated[_equal_text(column.iloc[repeated], name)]
            elif name:
                repeated = repeated[:0]
        for rows, what in ((blank, "blank row"), (repeated, "repeated header")):
            if len(rows):
                self.notes.append(f"Skipped {counted(len(rows), what)}.")
        if len(blank) or len(repeated):
            keep = np.ones(len(self), bool)
            keep[blank] = keep[repeated] = False
            self.frame = self.frame.iloc[keep]


def _equal_text(cells: pd.Series, text: str) -> np.ndarray:
    if isinstance(cells.dtype, pd.StringDtype):
        return (cells.str.strip(" \t\xa0\ufeff\x1a") == text).to_numpy(bool, na_value=False)
    return np.array([isinstance(cell, str) and cell.strip() == text for cell in cells], bool)
