"""Results on disk: netCDF files that carry their format's version."""

import os
from pathlib import Path
from typing import Any

from tdjax.core.errors import InputError
from tdjax.core.files import refuse_to_overwrite, replacing
from tdjax.core.results import as_study, is_sweeps
from tdjax.core.states import named_arrays, restore
from tdjax.core.versions import versions

FORMAT_VERSION = 1


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a sweep, a study, a learner's state or an evaluation's estimate, for `load`.

    A dict of sweeps by label is stored as a study with the one case "sweeps".
    """
    import xarray as xr

    if is_sweeps(result):
        result = as_study(result)
    if not isinstance(result, xr.Dataset | xr.DataTree):
        result = result.to_dataset() if hasattr(result, "encoder") else _state_dataset(result)
    path = Path(path)
    if not overwrite:
        refuse_to_overwrite(path, "Choose another name, or pass overwrite=True.")
    stamped = result.copy()
    stamped.attrs = {"versions": versions(), **result.attrs, "format_version": FORMAT_VERSION}
    # HDF5 copes badly with a full disk, so it writes to memory.
    content = stamped.to_netcdf(engine="h5netcdf")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Open saved results, or the folder of a study or an evaluation.

    Returns:
        An `xarray.Dataset` for one sweep. For a study, an `xarray.DataTree` in which
        `study["case/learner"]` is a sweep, and `attrs` holds the config and the versions.
        For an evaluation, an estimate with `.value(states)` and `.std(states)`.
        For a state, one with the structure of `like`, such as `learner.init(num_features)`.
    """
    import xarray as xr

    path = Path(path)
    if path.is_dir():
        path /= "estimate.nc" if (path / "estimate.nc").exists() else "results.nc"
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a file that td.save or `tdjax run` wrote.")
    try:
        tree = xr.load_datatree(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a tdjax file ({error}).") from None
    version = tree.attrs.get("format_version")
    if version is None:
        raise InputError(f"{path} has no format version, so tdjax did not write it. Try xarray.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this tdjax reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if tree.attrs.get("kind") == "state":
        if like is None:
            raise InputError(
                f"{path} holds a learner's state. Pass like=learner.init(num_features)."
            )
        return restore({each.attrs["path"]: each.values for each in tree.data_vars.values()}, like)
    if tree.attrs.get("kind") == "predictor":
        from tdjax.data.evaluation.predictor import Predictor

        return Predictor.from_dataset(tree)
    return tree if tree.children else tree.to_dataset()


def _state_dataset(state: Any) -> Any:
    import xarray as xr

    arrays = named_arrays(state)
    if not arrays or any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise InputError(
            f"save takes a result, or a state made of arrays, not a {type(state).__name__}."
        )
    parts = {
        f"part{i}": ([f"part{i}_{axis}" for axis in range(array.ndim)], array, {"path": name})
        for i, (name, array) in enumerate(arrays.items())
    }
    return xr.Dataset(parts, attrs={"kind": "state"})
