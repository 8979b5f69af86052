"""Labelled results as netCDF, which allows fewer names and values than xarray does."""

import json
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tdjax.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_AS_JSON = "json_attributes"


def to_netcdf(
    result: "xr.Dataset | xr.DataTree", attributes: Mapping[Hashable, object]
) -> memoryview:
    """The content of a file that holds the result, with `attributes` in place of its own.

    It is built in memory, as HDF5 copes badly with a full disk.
    """
    result = result.copy(deep=False)
    result.attrs = attributes
    for group in _groups(result):
        check_variables(group)
        for variable in group.variables.values():
            if variable.dtype.name.startswith(("bfloat", "float8")):  # netCDF lacks these.
                variable.data = variable.values.astype(np.float32)
        for owner in (group, *group.variables.values()):
            owner.attrs = _encode(owner.attrs)
    try:
        return result.to_netcdf(engine="h5netcdf")
    except (ValueError, TypeError, AttributeError, OverflowError, RuntimeError, OSError) as error:
        raise InputError(
            f"This result cannot be stored as netCDF ({error}). Convert or drop that part, and "
            "save it again."
        ) from None


def from_netcdf(path: Path) -> "xr.DataTree":
    import xarray as xr

    tree = xr.load_datatree(path, engine="h5netcdf")
    for group in _groups(tree):
        for owner in (group, *group.variables.values()):
            owner.attrs.update(json.loads(owner.attrs.pop(_AS_JSON, "{}")))
    return tree


def check_variables(group: "xr.Dataset | xr.DataTree") -> None:
    for name, variable in group.variables.items():
        _check_variable(name, variable)


def _groups(result: "xr.Dataset | xr.DataTree") -> "Sequence[xr.Dataset | xr.DataTree]":
    import xarray as xr

    return list(result.subtree) if isinstance(result, xr.DataTree) else [result]


def _check_variable(name: Hashable, variable: "xr.Variable") -> None:
    for each in (name, *variable.dims):
        if not _is_text(each) or "/" in str(each) or each in ("", "."):
            raise InputError(
                f"netCDF cannot store the name {each!r}. Choose text without '/', and save "
                f"result.rename({{{each!r}: 'new_name'}})."
            )
    if variable.dtype == object:
        for value in variable.values.flat:
            if isinstance(value, int) and value.bit_length() > 63:
                raise InputError(
                    f"{name!r} holds {value}, which is too large for netCDF's integers. Save it "
                    f"as text, after result[{name!r}] = result[{name!r}].astype(str)."
                )


def _encode(attributes: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """The attributes that netCDF can store, and one more that holds the others as JSON."""
    native, others = {}, {}
    for name, value in attributes.items():
        if not _is_text(name) or name in ("", _AS_JSON):
            raise InputError(f"An attribute cannot be stored under the name {name!r}. Rename it.")
        if _is_native(value):
            native[name] = value
            continue
        try:
            others[name] = json.loads(json.dumps(value, default=lambda array: array.tolist()))
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                f"The attribute {name!r} cannot be stored, as it is not made of numbers, text, "
                f"lists and dicts. Set result.attrs[{name!r}] to text, or delete it."
            ) from None
    return {**native, _AS_JSON: json.dumps(others)} if others else native


def _is_native(value: object) -> bool:
    if isinstance(value, list | tuple):  # netCDF would return a list of one as a scalar.
        flat = len(value) > 1 and all(np.isscalar(entry) and _is_native(entry) for entry in value)
        return flat and len({isinstance(entry, str) for entry in value}) == 1
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iufc":
        return value.ndim <= 1
    if isinstance(value, int):
        return not isinstance(value, bool) and value.bit_length() <= 63
    return isinstance(value, float | complex | bytes) or _is_text(value)


def _is_text(value: object) -> bool:
    """Whether HDF5 can store this text: UTF-8 with no NUL, and no surrogates from a file name."""
    return isinstance(value, str) and not any(c == "\0" or "\ud800" <= c <= "\udfff" for c in value)
