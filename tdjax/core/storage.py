"""Results on disk: netCDF files that carry their format's version."""

import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

from tdjax.core.errors import InputError
from tdjax.core.files import refuse_to_overwrite, replacing

FORMAT_VERSION = 1


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the result of a sweep or a study as netCDF, which `load` opens."""
    import xarray as xr

    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise InputError(f"save takes the result of a sweep, not a {type(result).__name__}.")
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


def load(path: str | os.PathLike[str]) -> Any:
    """Open saved results, or the folder of a study.

    Returns:
        An `xarray.Dataset` for one sweep. For a study, an `xarray.DataTree` in which
        `study["case/learner"]` is a sweep, and `attrs` holds the config and the versions.
    """
    import xarray as xr

    path = Path(path)
    path = path / "results.nc" if path.is_dir() else path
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
    return tree if tree.children else tree.to_dataset()


def versions() -> str:
    """The versions of what decides a result, as JSON."""
    import tdjax

    packages = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")
    }
    return json.dumps({"tdjax": tdjax.__version__, "python": platform.python_version(), **packages})
