"""The grids of a config, and the settings that they give one learner on one case."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import cast

from tdjax.core.errors import InputError
from tdjax.results.dataset import Config
from tdjax.study.objects import GridKey, Recipe, check_table
from tdjax.study.value_key import value_key
from tdjax.system.memory import check_fits


def read_grid(table: Config, where: str) -> dict[str, GridKey]:
    """A table's `grid`: values for each key, a list of settings, or a call that makes that list."""
    grid = table.get("grid", {})
    if isinstance(grid, dict) and isinstance(grid.get("type"), str) and ":" in grid["type"]:
        grid = _listed_results(Recipe(grid, where).build({}), where)
    if not isinstance(grid, list):
        check_table(where, grid)
        places = {key: f"{where}.{key}" for key in grid}
        return {key: GridKey(_values(grid[key], place), place) for key, place in places.items()}
    settings = [each for each in grid if isinstance(each, Mapping)]
    if len(settings) < len(grid) or len({frozenset(each) for each in settings}) != 1:
        raise InputError(
            f"{where} is a list, so it must hold settings that all have the same keys, as in "
            "[{ lam = 0, alpha = 0.1 }, { lam = 0.5, alpha = 0.03 }]."
        )
    return {key: GridKey([each[key] for each in settings], where, True) for key in settings[0]}


def settings_of(keys: Mapping[str, GridKey]) -> dict[str, list[object]] | list[dict[str, object]]:
    """The grid for `td.sweep`. With listed keys, it lists each of their settings with every
    combination of the other keys."""
    if not any(key.listed for key in keys.values()):
        return {name: key.values for name, key in keys.items()}
    together: dict[object, list[str]] = {}
    for name, key in keys.items():
        if not key.values:
            raise InputError(f"grid[{name!r}] is empty. Give it at least one value.")
        together.setdefault(key.where if key.listed else (name,), []).append(name)
    factors = []
    for names in together.values():
        # Settings that differ only in a key that this learner does not use are one setting to it.
        rows = {value_key(row): row for row in zip(*(keys[name].values for name in names))}
        factors.append([list(zip(names, row)) for row in rows.values()])
    count = math.prod(map(len, factors))
    check_fits(count, 400 * count)
    return [dict(itertools.chain(*parts)) for parts in itertools.product(*factors)]


def as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _values(values: object, where: str) -> list[object]:
    """A list, one value, or a call such as { type = "numpy:linspace", … }."""
    if not isinstance(values, dict):
        return as_list(values)
    computed = cast(list[float], _listed_results(Recipe(values, where).build({}), where))
    try:  # Rounding turns 0.30000000000000004 into 0.3, which `.sel` can find.
        return [float(f"{value:.12g}") for value in computed]
    except (TypeError, ValueError):
        raise InputError(f"{where}: the call must return numbers. List other values.") from None


def _listed_results(returned: object, where: str) -> list[object]:
    if not isinstance(returned, Iterable) or isinstance(returned, Mapping):
        raise InputError(f"{where}: the call returned a {type(returned).__name__}, not a list.")
    return list(returned)
