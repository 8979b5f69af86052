"""Checks of a user's arguments. A traced value passes, since it has no value to check yet."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from tdjax.core.errors import InputError, shown
from tdjax.tracing.tracers import is_traced

Converter = TypeVar("Converter", bound=Callable[..., object])
CONVERTERS_OF_ONE_VALUE: list[Callable[..., object]] = []


def check_range(
    name: str,
    value: object,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    above: bool = False,
    below: bool = False,
    infinite: bool = False,
) -> None:
    """Require low ≤ value ≤ high. `above` and `below` exclude an end, and `infinite` allows +∞."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "fiuV":
        raise InputError(f"{name} must be a number, but is {value!r}.{_label_hint(value)}")
    good = (array > low) if above else (array >= low)
    good &= (array < high) if below else (array <= high)
    good &= infinite | np.isfinite(array)
    if not good.all():
        if high < np.inf:
            wanted = f"in {'(' if above else '['}{shown(low)}, {shown(high)}{')' if below else ']'}"
        elif low > -np.inf:
            wanted = f"{'above' if above else 'of at least'} {shown(low)}"
        else:
            wanted = "that is finite"
        found = shown(array[~good].flat[0])
        raise InputError(f"{name}={found} is out of range. Use a value {wanted}.")


def check_count(name: str, value: object, least: int = 1, most: int = 2**63 - 2) -> int:
    """Require a whole number and return it as an int. A float such as 1e4 is accepted."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_whole = is_number and (isinstance(value, int) or float(value).is_integer())  # pyright: ignore[reportArgumentType]
    if not is_whole or (count := int(value)) < least:  # pyright: ignore[reportArgumentType]
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")
    if count > most:
        raise InputError(f"{name}={count} is more than the limit of {most}. Use a smaller number.")
    return count


def check_flag(name: str, value: object) -> None:
    if not is_traced(value) and np.asarray(value).dtype != bool:
        raise InputError(f"{name}={value!r} must be True or False.{_label_hint(value)}")


def is_zero(value: object) -> bool:
    """False for a traced value, which may be anything."""
    return not (is_traced(value) or np.any(value))  # pyright: ignore


def _label_hint(value: object) -> str:
    hint = " If td.best gave this label, td.best(result, grid=grid) gives its value."
    return hint if isinstance(value, str) else ""


def of_one_value(converter: Converter) -> Converter:
    """Mark the converter of fields that hold one value each, so that an array there is refused."""
    CONVERTERS_OF_ONE_VALUE.append(converter)
    return converter


@of_one_value
def as_leaf(value: Any) -> Any:
    """Store Python and NumPy scalars as floats, so that 1 and 0.5 share a compiled program."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else value
