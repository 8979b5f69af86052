"""The estimate of one run of a sweep, put together again from the result's variables."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from tdjax.core.errors import InputError, warn_of
from tdjax.core.horde_estimate import HordeEstimate
from tdjax.numerics.keys import is_key, plain_data
from tdjax.results.dataset import has_predictions, records_of
from tdjax.system.states import named_leaves, variable_name

if TYPE_CHECKING:
    import xarray as xr

_REMEDY = "Give like= an estimate of this run's learner, such as learner.estimate(learner.init(n))."


def rebuild_estimate(result: "xr.Dataset", like: PyTree) -> PyTree:
    """`like`, with each of its arrays replaced by the run's variable of that name."""
    run = _one_run(result)
    if isinstance(like, HordeEstimate) and has_predictions(run):
        like = like._with_length(run.sizes["prediction"])
    arrays = {str(name): x.values for name, x in run.drop_vars(records_of(run)).data_vars.items()}
    wanted, diverged = named_leaves(like), bool((run["diverged"] > 0).any())
    if not wanted:
        raise InputError(f"like={like!r:.60} holds no arrays. {_REMEDY}")

    def leaf(path: jax.tree_util.KeyPath, model: object) -> object:
        name = variable_name(path)
        if not isinstance(model, jax.Array | np.ndarray):
            is_kept = isinstance(model, int | float | np.generic) and name in arrays
            return type(model)(arrays[name].item()) if is_kept else model  # pyright: ignore[reportCallIssue, reportArgumentType]
        if name is None:
            raise InputError(
                f"The estimate's {jax.tree_util.keystr(path)} is private, so a sweep does not keep "
                "it. Run this setting and seed again with td.fit or problem.run."
            )
        if name not in arrays:
            raise InputError(f"`like` has the array {name!r}, which this run lacks. {_REMEDY}")
        array = _unpadded(name, arrays[name], plain_data(model).shape, diverged)
        if is_key(model):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
        return jnp.asarray(array)

    estimate = jax.tree.map_with_path(leaf, like)
    known = {variable_name(path) for path, _ in jax.tree.leaves_with_path(like)}
    fields = tuple(name.partition(".")[0] + "." for name in wanted)
    for name in arrays:
        if name.startswith(fields) and name not in known and not _is_padding(arrays[name]):
            raise InputError(f"This run has the array {name!r}, which `like` lacks. {_REMEDY}")
    if diverged:
        warn_of(["This run diverged, so its estimate is of no use. Select another."], 3)
    elif all(np.isnan(arrays[name]).all() for name in wanted):
        raise InputError("This result has no run at that setting and seed. Select another.")
    return estimate


def _one_run(result: "xr.Dataset") -> "xr.Dataset":
    if "diverged" not in result.data_vars:
        raise InputError(
            "This is not a run of td.sweep, as it has no variable 'diverged'. Select a run from "
            "the whole result, and keep its variables."
        )
    sizes = dict(result["diverged"].sizes)
    if has_predictions(result):
        sizes.pop("prediction", None)
    if several := [f"{size} values of {name}" for name, size in sizes.items() if size != 1]:
        raise InputError(
            f"An estimate comes from one run, but this result has {' and '.join(several)}. Select "
            "one, as in result.sel(**td.best(result), seed=0)."
        )
    return result.squeeze(list(sizes))


def _unpadded(name: str, array: np.ndarray, shape: tuple[int, ...], diverged: bool) -> np.ndarray:
    """A sweep over estimates of several sizes pads the smaller ones."""
    if array.ndim == len(shape):
        inside, outside = tuple(map(slice, shape)), np.ones(array.shape, bool)
        outside[inside] = False
        own = array[inside]
        takes_padding = not diverged and np.isnan(own).any() and not np.isnan(own).all()
        if own.shape == shape and _is_padding(array[outside]) and not takes_padding:
            return own
    padded = ", counting its padding" * bool(np.isnan(array).any())
    raise InputError(
        f"{name!r} has the shape {shape} in `like`, which does not fit this run's {array.shape}"
        f"{padded}. {_REMEDY}"
    )


def _is_padding(array: np.ndarray) -> bool:
    return bool((array == 0 if array.dtype.kind in "biu" else np.isnan(array)).all())
