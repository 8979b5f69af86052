"""Writing results to netCDF files that carry their format's version."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from tdjax.core.errors import InputError, WriteError
from tdjax.results.dataset import DEFAULT_CASE, as_dataset, as_study, is_sweeps
from tdjax.results.netcdf import check_variables, to_netcdf
from tdjax.system.files import refuse_to_overwrite, replacing
from tdjax.system.second_process import Begin, in_this_process
from tdjax.system.versions import FORMAT_VERSION, versions
from tdjax.tracing.tracers import is_traced

if TYPE_CHECKING:
    import xarray as xr


def save(result: object, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a sweep, a study, a learner's state or an estimate, for `load`.

    A dict of sweeps by label is stored as a study with the one case "sweeps". Of a state or an
    estimate, only the arrays and numbers are stored. `load` takes the rest from its `like`.
    """
    with saving(result, path, overwrite, in_this_process):
        pass


@contextlib.contextmanager
def saving(
    result: object, path: str | os.PathLike[str], overwrite: bool, begin: Begin
) -> Iterator[None]:
    """`save`, begun before some other work, and finished after it even if that fails."""
    labelled, path = _labelled(result), as_path(path)
    attributes = {"versions": versions(), **labelled.attrs, "format_version": FORMAT_VERSION}
    content = begin(to_netcdf, labelled, attributes)
    try:
        yield
    finally:
        _write(content(), path, overwrite)


def _write(content: bytes | memoryview, path: Path, overwrite: bool) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as {path / 'results.nc'}.")
        if not overwrite:
            refuse_to_overwrite(path, "Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        cause = error.strerror or error
        if isinstance(error, FileExistsError):
            cause = f"{error.filename} is a file, not a folder"
        raise WriteError(
            f"Cannot write {path} ({cause}). Choose another path, or make room."
        ) from None


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path={path!r:.60} does not name a file. Give one such as 'results.nc'.")
    return Path(os.fsdecode(path))


def _labelled(result: object) -> "xr.Dataset | xr.DataTree":
    """Whatever can be saved, as a Dataset or a DataTree."""
    import xarray as xr

    if is_sweeps(result):
        for sweep in result.values():  # Check first, as xarray's own errors offer no remedy.
            check_variables(as_dataset(sweep))
        return as_study({DEFAULT_CASE: result})
    if isinstance(result, xr.Dataset | xr.DataTree):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "values")

    from tdjax.results.predictor import Predictor

    return result.to_dataset() if isinstance(result, Predictor) else _state_dataset(result)


def _state_dataset(state: object) -> "xr.Dataset":
    import xarray as xr

    from tdjax.results.hordes import arrangements
    from tdjax.system.states import is_state, named_arrays

    if is_traced(state):
        raise InputError(
            "save cannot run inside jit, vmap or grad. Return the state, then save it."
        )
    if not is_state(state):
        raise InputError(
            f"save takes a result, or a state made of arrays, not this {type(state).__name__}. "
            "Save results and states in files of their own, and a table with its own to_csv."
        )
    arrays = named_arrays(state) | arrangements(state)
    parts = {
        f"part{i}": ([f"part{i}_{axis}" for axis in range(array.ndim)], array, {"path": name})
        for i, (name, array) in enumerate(arrays.items())
    }
    return xr.Dataset(parts, attrs={"kind": "state"})
