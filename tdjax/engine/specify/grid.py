"""The settings of a sweep: a product of lists of values, or a list of settings."""

import itertools
import math
import numbers
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdjax.core.errors import InputError
from tdjax.engine.labels import kind_of, listed_values_and_labels, values_and_labels
from tdjax.system.memory import check_fits
from tdjax.tracing.tracers import is_traced

Position = tuple[int, ...]
Settings = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_RESERVED = ("seed", "feature", "step", "error", "reward", "weights", "diverged", "curve")


class Key(NamedTuple):
    """One name in the grid: its values, what the result shows for them, and their axis."""

    values: Sequence[Any]
    labels: Sequence[object]
    numeric: bool
    axis: int


class Grid(NamedTuple):
    """A product has an axis for each key. A list has one axis, along which all its keys vary."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    keys: dict[str, Key]

    @property
    def first(self) -> Position:
        return (0,) * len(self.shape)

    @property
    def numeric(self) -> list[str]:
        return [name for name, key in self.keys.items() if key.numeric]

    def setting(self, position: Position, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.keys[name].values[position[self.keys[name].axis]] for name in names}

    def labels(self, position: Position, names: Iterable[str]) -> dict[str, object]:
        return {name: self.keys[name].labels[position[self.keys[name].axis]] for name in names}

    def axes(self, names: Iterable[str]) -> set[int]:
        return {self.keys[name].axis for name in names}

    def positions(self, names: Iterable[str]) -> Iterator[Position]:
        """Every position along the axes of some keys, at the start of the other axes."""
        axes = self.axes(names)
        return itertools.product(*(range(n if a in axes else 1) for a, n in enumerate(self.shape)))


def read_grid(grid: Settings) -> Grid:
    if isinstance(grid, Mapping):
        settings = math.prod(operator.length_hint(values, 1) for values in grid.values())
        check_fits(settings, 8 * (1 + len(grid)) * settings)
        keys = {name: _product_key(name, grid[name], axis) for axis, name in enumerate(grid)}
        read = Grid(tuple(keys), tuple(len(key.values) for key in keys.values()), keys)
    elif isinstance(grid, list | tuple) and grid and all(isinstance(x, Mapping) for x in grid):
        read = _read_list(grid)
    else:
        raise InputError(
            f"grid={grid!r} must be a dict, such as {{'lam': [0, 0.5]}}, or a list of settings, "
            "such as [{'lam': 0}, {'lam': 0.5}]."
        )
    check_names_are_free(read.keys, _RESERVED)
    return read


def check_names_are_free(keys: Iterable[str], taken: Collection[str]) -> None:
    for key in keys:
        if key in taken:
            raise InputError(f"The result uses the name {key!r} itself. Rename that grid key.")


def _key(values: Iterable[Any], axis: int, listed: bool = False) -> Key:
    if is_traced(values):
        return Key(values, (), True, axis)  # pyright: ignore[reportArgumentType]
    values, labels = (listed_values_and_labels if listed else values_and_labels)(values)
    return Key(values, labels, all(kind_of(value) is numbers.Real for value in values), axis)


def _product_key(name: str, values: Any, axis: int) -> Key:
    single = isinstance(values, str) or getattr(values, "ndim", 1) == 0
    if single or not isinstance(values, Iterable):
        raise InputError(f"grid[{name!r}] must be a list of values. Write [{values!r}].")
    key = _key(values, axis)
    if not len(key.values):
        raise InputError(f"grid[{name!r}] is empty. Give it at least one value.")
    if len(set(key.labels)) < len(key.labels):
        repeated = next(label for label in key.labels if key.labels.count(label) > 1)
        repeated = repeated.item() if isinstance(repeated, np.generic) else repeated
        raise InputError(
            f"grid[{name!r}] has {repeated!r} twice. Remove one, or label them in a dict."
        )
    return key


def _read_list(settings: Sequence[Mapping[str, Any]]) -> Grid:
    for number, setting in enumerate(settings):
        if differing := sorted(setting.keys() ^ settings[0].keys()):
            raise InputError(
                f"Only one of the settings 0 and {number} has {differing[0]!r}. "
                "Give every setting in the list the same keys."
            )
    check_names_are_free(settings[0], ["setting"])
    keys = {name: _key([setting[name] for setting in settings], 0, True) for name in settings[0]}
    return Grid(("setting",), (len(settings),), keys)
