"""Named arrays: a dictionary of them, NumPy's files, and HDF5. Nothing is ever unpickled.

The arrays become the cells of one row, which `load` then spreads into a row for each step.
"""

import contextlib
import math
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, TypeAlias

import numpy as np

from tdjax.core.errors import InputError
from tdjax.data.table import limits
from tdjax.data.table.layout import fact
from tdjax.data.table.sheet import Sheet, Unreadable, by_name, column_of, listed, tidy

Arrays: TypeAlias = dict[str, np.ndarray | Unreadable]


def read_dictionary(source: Mapping[str, object]) -> Sheet:
    return _as_sheet(dict(_flattened(source, "")), "The dictionary", "Read a dictionary of arrays.")


def _flattened(source: Mapping[str, object], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for key, value in source.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}/")
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", np.asarray(column_of(list(value)))
        elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            yield f"{prefix}{key}", np.where(value.mask, np.nan, value.data.astype(object))
        else:
            yield f"{prefix}{key}", np.asarray(value)


def read_npy(file: IO[bytes], name: str, size: int) -> Sheet:
    with _refusing_damage(name):
        arrays = _read_member(file, "", size)
    if "" not in arrays:
        return _as_sheet(arrays, name, f"Read {name} as a NumPy array with fields.")
    if isinstance(arrays[""], Unreadable):
        raise InputError(f"{name} {arrays[''].reason}")
    raise InputError(
        f"{name} is one array, whose columns have no names. Save named arrays with "
        "np.savez(file, observations=..., rewards=..., terminals=...)."
    )


def read_npz(archive: zipfile.ZipFile, name: str, size: int) -> Sheet:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    limits.check_shape(name, 1, len(members))
    limits.check_bytes(name, sum(member.file_size for member in members), size)
    arrays: Arrays = {}
    for member in members:
        with _refusing_damage(name), archive.open(member) as file:
            arrays |= _read_member(file, member.filename[:-4], member.file_size)
    return _as_sheet(arrays, name, f"Read {name} as NumPy arrays.")


@contextlib.contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    """NumPy, zipfile and h5py raise errors of many kinds for a file that is damaged."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, RuntimeError, KeyError, TypeError, tokenize.TokenError) as error:
        raise InputError(f"{name} is damaged ({tidy(error)}). Write it again.") from None


def _read_member(file: IO[bytes], key: str, size: int) -> Arrays:
    """Check an array's header before its data is read. Each field becomes an array of its own."""
    npy = np.lib.format
    is_short = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return {key: _pickled(key)}
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError("an array is shorter than its header says")
    file.seek(0)
    return _by_field(key, npy.read_array(file, allow_pickle=False))


def _pickled(key: str) -> Unreadable:
    return Unreadable(
        f"holds {repr(key) if key else 'its array'} as a pickle, which is never loaded because it "
        "can run code. If you trust the file, open it with np.load(file, allow_pickle=True), and "
        "save plain arrays of numbers with np.savez. np.concatenate joins a list of episodes."
    )


def read_hdf5(file: IO[bytes], name: str, size: int) -> Sheet:
    import h5py

    datasets: dict[str, h5py.Dataset] = {}

    def collect(path: str, item: object) -> None:
        # Data that lies in other files is left alone. `visititems` follows no links either.
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if not (item.external or item.is_virtual):
            datasets[path] = item

    with _refusing_damage(name), h5py.File(file, "r") as root:
        root.visititems(collect)
        if "pandas_type" in root[next(iter(root), "/")].attrs:
            raise InputError(
                f"{name} is in pandas' own layout, which may hold pickles. If you trust the file, "
                "convert it with pd.read_hdf(file).to_parquet('log.parquet')."
            )
        arrays: Arrays = {
            path: Unreadable(f"has more than {limits.MAX_COLUMNS:,} entries a row in {path!r}.")
            for path, dataset in datasets.items()
            if math.prod(dataset.shape[1:]) > limits.MAX_COLUMNS
        }
        wanted = {path: dataset for path, dataset in datasets.items() if path not in arrays}
        limits.check_bytes(name, sum(dataset.nbytes for dataset in wanted.values()), size)
        for path, dataset in wanted.items():
            arrays |= _by_field(path, np.asarray(dataset))
    return _as_sheet(arrays, name, f"Read {name} as HDF5.")


def _by_field(key: str, array: np.ndarray) -> Arrays:
    fields = array.dtype.names
    return {field: array[field] for field in fields} if fields else {key: array}


def _as_sheet(arrays: Arrays, name: str, note: str) -> Sheet:
    row = {key: a if isinstance(a, Unreadable) else a[None] for key, a in arrays.items()}
    skipped = [key for key, a in row.items() if isinstance(a, Unreadable) and a == _pickled(key)]
    pickles = f"Skipped {listed(skipped)}, because pickles are never loaded." * bool(skipped)
    findings = fact(note), fact(pickles)
    return Sheet(name, by_name(row.items()), 1, lambda _: "", findings, holds_arrays=True)
