"""Reading the labelled result of a sweep."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tdjax.core.errors import InputError, check_choice

if TYPE_CHECKING:
    import xarray as xr


def scores(result: Any) -> "xr.DataArray":
    """The variable that a result is judged by: its error, or its reward."""
    name = getattr(result, "attrs", {}).get("score", "error")
    if name not in getattr(result, "data_vars", ()):
        if getattr(result, "children", None):
            raise InputError(
                "This holds a whole study. Pick one case and learner, as in "
                f"study[{next(iter(result.leaves)).path.lstrip('/')!r}]."
            )
        if not hasattr(result, "data_vars"):
            raise InputError(f"Expected the result of td.sweep, but got a {type(result).__name__}.")
        raise InputError(
            "This result has no scores. Give td.sweep a metric, such as a held-out error."
        )
    return result[name]


def is_sweeps(value: Any) -> bool:
    """Whether this is a dict of the results of sweeps, by label."""
    return isinstance(value, dict) and {hasattr(x, "data_vars") for x in value.values()} == {True}


def as_study(result: Any) -> "xr.DataTree":
    """A study as it is; a sweep, or a dict of them, as a study with the one case "sweeps"."""
    import xarray as xr

    if isinstance(result, xr.DataTree):
        if any(child.children for child in result.children.values()):
            return result
        result = dict(result.children) or result.to_dataset()
    if not is_sweeps(result):
        scores(result)
        result = {result.attrs.get("learner", "learner"): result}
    for label in result:
        check_label("results", label)
    return xr.DataTree.from_dict({f"sweeps/{label}": each for label, each in result.items()})


def check_label(where: str, label: Any) -> None:
    if "/" in str(label) or str(label).strip(". ") == "" or not str(label).isprintable():
        raise InputError(f"{where}: {label!r} cannot be stored as a name. Rename it, without '/'.")


def setting_names(result: Any) -> list[str]:
    return [str(name) for name in scores(result).dims if name != "seed"]


def losses(result: Any, by: str = "mean") -> "xr.DataArray":
    """One number for each setting: lower is better, and a diverged run counts as infinite."""
    check_choice("by", by, ("mean", "median"))
    signed = scores(result) * (-1 if result.attrs.get("goal") == "max" else 1)
    signed = signed.where((result["diverged"] == 0) & signed.notnull(), np.inf).astype(float)
    if "seed" not in signed.dims:
        return signed
    with np.errstate(all="ignore"):
        return signed.reduce(np.mean if by == "mean" else np.median, "seed")


def lowest(loss: "xr.DataArray") -> dict[str, Any]:
    index = np.unravel_index(np.argmin(loss.values), loss.shape)
    return {str(name): loss[name].values.tolist()[i] for name, i in zip(loss.dims, index)}


def best(result: Any, by: Literal["mean", "median"] = "mean") -> dict[str, Any]:
    """The setting with the best mean or median over seeds, as a dict for `make` or `result.sel`.

    A setting with a diverged run cannot win by mean. If none can win, this raises and says so.
    An axis that is not all numbers, all text or all booleans gives its label. A dict of results
    gives a dict of settings.
    """
    if is_sweeps(result):
        return {label: best(each, by) for label, each in result.items()}
    loss = losses(result, by)
    if loss.min() < np.inf:
        return lowest(loss)
    if by == "mean" and losses(result, "median").min() < np.inf:
        raise InputError(
            "Every setting diverged on some seed, so none has a mean. Use by='median', or "
            "extend the grid to smaller step sizes."
        )
    raise InputError(
        f"Every setting diverged on {'all' if result['diverged'].all() else 'half or more'} of "
        "its seeds, so none wins. Extend the grid to smaller step sizes."
    )
