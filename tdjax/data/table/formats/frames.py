"""Tables of pandas, Polars and Arrow, and Parquet files. No integer passes through a float."""

from typing import IO, TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.layout import fact
from tdjax.data.table.sheet import Column, Row, Sheet, Unreadable, as_series, by_name, tidy
from tdjax.system.extras import require

if TYPE_CHECKING:
    import polars
    import pyarrow


def as_pandas(table: object) -> pd.DataFrame | None:
    """Convert a Polars or Arrow table, importing neither. Return None for what is no table."""
    if isinstance(table, pd.DataFrame):
        return table
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(table).__mro__}
    if kinds & {("polars", "DataFrame"), ("polars", "LazyFrame")}:
        columns = cast("polars.DataFrame", table).lazy().collect()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns}, copy=False)
    return _from_arrow(table) if ("pyarrow", "Table") in kinds else None


def read_frame(frame: pd.DataFrame) -> Sheet:
    def place(row: Row) -> str:
        return f"row with index {tidy(frame.index[int(row)])}"

    return Sheet("The DataFrame", _columns(frame), len(frame), place, (fact("Read a DataFrame."),))


def read_parquet(file: IO[bytes], name: str) -> Sheet:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        reader = parquet.ParquetFile(file)
        about = reader.metadata
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        limits.check_shape(name, about.num_rows, about.num_columns)
        limits.check_bytes(name, sum(group.total_byte_size for group in groups))
        values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        limits.check_shape(name, about.num_rows, values // max(about.num_rows, 1))
        frame = _from_arrow(reader.read(), split_blocks=True, self_destruct=True)
    except arrow.ArrowException as error:
        raise InputError(f"{name} is damaged Parquet ({tidy(error)}). Write it again.") from None
    read = (fact(f"Read {name} as Parquet."),)
    return Sheet(name, _columns(frame), len(frame), lambda row: f"row {row + 1}", read)


def arrow_column(column: "pyarrow.ChunkedArray") -> Column:
    """Convert a column. Lists of numbers that all have one shape become one array."""
    values, shape = column.combine_chunks(), [len(column)]
    while hasattr(values, "value_lengths") and not values.null_count:
        lengths = np.unique(values.value_lengths())
        if len(lengths) != 1:
            break
        values, shape = values.flatten(), [*shape, lengths[0]]
    if str(values.type) in ("int64", "double") and (len(shape) == 1 or not values.null_count):
        return values.to_numpy(zero_copy_only=False).reshape(shape)
    return column.to_pandas()


def _columns(frame: pd.DataFrame) -> dict[str, Column | Unreadable]:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return by_name((frame.reset_index(named) if named else frame).items())


def _from_arrow(table: "pyarrow.Table", **options: bool) -> pd.DataFrame:
    nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
    return table.to_pandas(
        types_mapper=lambda kind: nullable.get(str(kind)), maps_as_pydicts="lossy", **options
    )


def _from_polars(column: "polars.Series") -> pd.Series:
    """Polars' own conversion needs pyarrow, and rounds long integers that stand beside nulls."""
    kind = column.dtype
    is_exact = kind.is_integer() and not column.null_count() and "128" not in str(kind)
    if is_exact or kind.is_float() or kind.is_temporal():
        return as_series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
