"""Chosen rows of a table's columns, which are copied only when they are asked for."""

import itertools

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

_ROWS_AT_ONCE = 4096


class RowView:
    """Stands for an array shaped (rows, entries), and gives float64 arrays when it is indexed.

    Each of `tables` is a list of blocks that lie side by side. The tables lie one below another,
    and `rows` counts through all of them.
    """

    ndim = 2

    def __init__(self, tables: list[list[np.ndarray]], rows: Int[np.ndarray, " row"]) -> None:
        self._tables, self._rows = tables, rows
        self.shape = (len(rows), sum(block.shape[1] for block in tables[0]))

    def __len__(self) -> int:
        return len(self._rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        values = np.empty(self.shape, dtype)
        for first in range(0, len(self), _ROWS_AT_ONCE):
            values[first : first + _ROWS_AT_ONCE] = self[first : first + _ROWS_AT_ONCE]
        return values

    def __getitem__(self, key: slice | np.ndarray | tuple[slice, int]) -> Float[np.ndarray, "..."]:
        """Select rows as `view[rows]`, or one entry of them as `view[rows, entry]`."""
        if isinstance(key, tuple):
            tables = [[_entry(blocks, key[1])] for blocks in self._tables]
            return RowView(tables, self._rows)[key[0]][:, 0]
        rows = self._rows[key].astype(np.intp)
        length = len(self._tables[0][0])
        if len(self._tables) == 1 or rows.max(initial=0) < length:
            return _gather(self._tables[0], rows)
        if len(self._tables) == 2 and rows.min() >= length:
            return _gather(self._tables[1], rows - length)
        table, rows = np.divmod(rows, length)
        values = np.empty((len(rows), self.shape[1]), order="F")
        for index, blocks in enumerate(self._tables):
            values[table == index] = _gather(blocks, rows[table == index])
        return values


def _entry(blocks: list[np.ndarray], entry: int) -> np.ndarray:
    ends = itertools.accumulate(block.shape[1] for block in blocks)
    block, end = next((block, end) for block, end in zip(blocks, ends) if entry < end)
    return block[:, entry - end, None]


def _gather(blocks: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """The result is stored by columns, so that NumPy's inner loops run along the long axis."""
    columns = np.empty((sum(block.shape[1] for block in blocks), len(rows)))
    first = 0
    for block in blocks:
        if block.shape[1] == 1 and block.dtype == float and block.flags.c_contiguous:
            block.take(rows, out=columns[first], mode="wrap")  # This mode needs no buffer.
        else:
            columns[first : first + block.shape[1]] = block[rows].T
        first += block.shape[1]
    return columns.T
