"""A grid of settings, and its check against the function that makes learners."""

import inspect
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tdjax.core.checks import is_traced
from tdjax.core.contract import check_learner
from tdjax.core.errors import InputError, suggest
from tdjax.core.memory import check_fits

_RESERVED = ("seed", "feature", "step", "error", "reward", "weights", "diverged", "curve")


class Axis(NamedTuple):
    """What `make` gets along one dimension, and what the result shows for it."""

    values: Any
    labels: Any
    numeric: bool


Grid = dict[str, Axis]


def read_grid(make: Callable[..., Any], grid: Mapping[str, Any]) -> Grid:
    if not callable(make):
        raise InputError(
            f"make must be a function from a setting to a learner, but is a {type(make).__name__}. "
            "For example: lambda lam: td.LSTD(lam=lam)."
        )
    if not isinstance(grid, Mapping):
        raise InputError(f"grid={grid!r} must be a dict, such as {{'lam': [0, 0.5]}}.")
    _check_keys(make, list(grid))
    settings = math.prod(operator.length_hint(values, 1) for values in grid.values())
    check_fits(settings, 8 * (1 + len(grid)) * settings)
    axes = {name: _axis(name, values) for name, values in grid.items()}
    if not is_traced([axis.values for axis in axes.values() if axis.numeric]):
        _check_settings(make, axes)
    return axes


def first_setting(grid: Grid) -> dict[str, Any]:
    return {name: axis.values[0] for name, axis in grid.items()}


def _check_keys(make: Callable[..., Any], keys: list[str]) -> None:
    parameters = inspect.signature(make).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names = [p.name for p in named]
    for key in keys:
        if key not in names and not any(p.kind == p.VAR_KEYWORD for p in parameters):
            raise InputError(
                f"The grid has {key!r}, which make does not take. {suggest(key, names)}"
            )
        if key in _RESERVED:
            raise InputError(f"The result uses the name {key!r} itself. Rename that grid key.")
    missing = [p.name for p in named if p.default is p.empty and p.name not in keys]
    if missing:
        cause = "The grid has no" if keys else "The grid is empty, so it has no"
        raise InputError(f"{cause} {missing[0]!r}, which make needs. Add a list of values for it.")


def _axis(name: str, values: Any) -> Axis:
    if is_traced(values):
        return Axis(values, None, True)
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        raise InputError(f"grid[{name!r}] must be a list of values. Write [{values!r}].")
    if isinstance(values, Mapping):
        labels, values = [str(label) for label in values], list(values.values())
    else:
        values = [_plain(value) for value in values]
        labels = values if len({_kind(value) for value in values}) == 1 else None
        if labels is None or _kind(values[0]) is None:
            labels = [getattr(value, "__name__", None) or str(value) for value in values]
    if not values:
        raise InputError(f"grid[{name!r}] is empty. Give it at least one value.")
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(
            f"grid[{name!r}] has {repeated!r} twice. Remove one, or label them in a dict."
        )
    return Axis(values, labels, all(_kind(value) is numbers.Real for value in values))


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _kind(value: Any) -> type | None:
    return next((kind for kind in (bool, numbers.Real, str) if isinstance(value, kind)), None)


def _check_settings(make: Callable[..., Any], grid: Grid) -> None:
    """Let the learners' own checks see every setting, before anything is compiled."""
    check_learner(make(**first_setting(grid)), "make returned")
    numeric = {name: axis.values for name, axis in grid.items() if axis.numeric}
    others = {name: axis.values for name, axis in grid.items() if not axis.numeric}
    columns = dict(zip(numeric, map(np.ravel, np.meshgrid(*numeric.values(), indexing="ij"))))
    for choice in settings_of(others):
        try:
            with np.errstate(all="ignore"):
                make(**columns, **choice)  # Most makers take whole columns, in one quick call.
        except Exception:
            for setting in settings_of(numeric):
                make(**setting, **choice)


def settings_of(values: Mapping[str, Any]) -> Iterable[dict[str, Any]]:
    return (dict(zip(values, setting)) for setting in itertools.product(*values.values()))
