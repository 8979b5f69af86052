"""How large a table may be. Each limit is checked before the memory is spent."""

from tdjax.core.errors import InputError

MAX_BYTES = 8 * 2**30
MAX_LINE_BYTES = 16 * 2**20
MAX_JSON_ARRAY_BYTES = 256 * 2**20
# Small files of repeated values compress very well, so the ratio counts only past this size.
FREE_EXPANSION_BYTES = 256 * 2**20
MAX_EXPANSION = 200
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_VALUES = 500_000_000
MAX_NESTING = 8


def check_bytes(name: str, size: int, packed_size: int | None = None) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. Keep fewer episodes "
            "or columns."
        )
    if packed_size and size > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_size):
        raise InputError(
            f"{name} expands past the limit of {MAX_EXPANSION} times its size. If that is "
            "expected, decompress it first."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_VALUES, "values"),
    ):
        if count > limit:
            raise InputError(
                f"{name} has more than the limit of {limit:,} {what}. Keep fewer episodes or "
                "columns."
            )
