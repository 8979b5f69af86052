"""Opening what `save` wrote."""

import numbers
import os
from typing import Any, cast

from jaxtyping import PyTree

from tdjax.core.errors import InputError
from tdjax.results.dataset import Result, as_dataset
from tdjax.results.hordes import arranged_as_saved
from tdjax.results.migrations import migrate
from tdjax.results.netcdf import from_netcdf
from tdjax.results.rebuild import rebuild_estimate
from tdjax.results.save import as_path
from tdjax.system.states import restore
from tdjax.system.versions import FORMAT_VERSION


def load(path: "str | os.PathLike[str] | Result", *, like: PyTree = None) -> Any:
    """Open saved results, or the folder of a study or an evaluation.

    Args:
        path: a file or a folder. Or one run of a sweep, such as `result.sel(lam=0.9, seed=0)`,
            whose estimate is then rebuilt.
        like: a state or an estimate of the same learner and size. It gives the structure, and
            whatever is not a number, such as a network's activation functions.

    Returns:
        An `xarray.Dataset` for one sweep. For a study, an `xarray.DataTree` in which
        `study["case/learner"]` is a sweep, and `attrs` holds the config and the versions.
        For an evaluation, an estimate with `.value(states)` and `.std(states)`.
        For a state, one with the structure of `like`, such as `learner.init(num_features)`.
        For one run of a sweep and an estimate as `like`, that run's estimate.
    """
    if hasattr(path, "data_vars"):
        if like is None:
            raise InputError(
                "This result is loaded already. To rebuild the estimate of one of its runs, pass "
                "like=learner.estimate(learner.init(num_features))."
            )
        return rebuild_estimate(as_dataset(cast(Result, path)), like)
    path = as_path(path)
    if path.is_dir():
        path /= "estimate.nc" if (path / "estimate.nc").exists() else "results.nc"
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a file that td.save or `tdjax run` wrote.")
    try:
        tree = from_netcdf(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a tdjax file ({error}).") from None
    version = tree.attrs.get("format_version")
    if not isinstance(version, numbers.Real):
        raise InputError(f"{path} has no format version, so tdjax did not write it. Try xarray.")
    if float(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this tdjax reads up to {FORMAT_VERSION}. Upgrade it."
        )
    migrate(tree, float(version))
    if tree.attrs.get("kind") == "state":
        if like is None:
            raise InputError(
                f"{path} holds a learner's state or estimate. Pass "
                "like=learner.init(num_features), or an estimate of the same learner."
            )
        arrays = {each.attrs["path"]: each.values for each in tree.data_vars.values()}
        return restore(*arranged_as_saved(arrays, like))
    if tree.attrs.get("kind") == "predictor":
        from tdjax.results.predictor import Predictor

        return Predictor.from_dataset(tree)
    if like is not None:
        return rebuild_estimate(as_dataset(tree), like)
    return tree if tree.children else tree.to_dataset()
