"""The fields of a transition that may have a last axis, with a column for each prediction."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from tdjax.core.errors import InputError
from tdjax.tracing.tracers import is_traced

WITH_COLUMNS = ("reward", "discount", "rho", "target_prob", "interest")
USE_A_HORDE = "Only a td.Horde takes columns, and then makes a prediction for each."

# For each prediction, the number of its group. Those in a group differ only in their rewards.
Groups = tuple[int, ...]


def columns_in(fields: Mapping[str, ArrayLike], leading: int) -> dict[str, int]:
    """The number of columns of each field that has an axis after the `leading` ones."""
    shapes = {name: np.shape(fields[name]) for name in (*WITH_COLUMNS, "last") if name in fields}
    return {name: shape[-1] for name, shape in shapes.items() if len(shape) > leading}


def count_predictions(columns: Mapping[str, int]) -> int:
    """The number of columns on which the fields agree. One column stands for all."""
    several = {name: count for name, count in columns.items() if count != 1}
    first, count = next(iter(several.items()), ("", 1))
    for name, other in several.items():
        if other == 0:
            raise InputError(f"{name} has an empty last axis. Give a column for each prediction.")
        if other != count:
            raise InputError(
                f"{name} has {other} columns on its last axis, but {first} has {count}. That axis "
                "counts the predictions, so give both the same number."
            )
    return count


def full_shapes(
    fields: Mapping[str, ArrayLike], steps: tuple[int, ...]
) -> dict[str, tuple[int, ...]]:
    """The shapes to which the fields with columns broadcast, in a stack with these `steps`.

    One row of columns stands for every step. The discounts may be a plain list if another field
    shows the number of predictions. Otherwise that could be a list of steps with the wrong length.
    """
    given = {name: np.shape(fields[name]) for name in WITH_COLUMNS if name in fields}
    columns = {
        name: shape[-1]
        for name, shape in given.items()
        if shape != steps and len(shape) > 1 and (shape[:-1] == steps or {*shape[:-1]} == {1})
    }
    count = count_predictions(columns)
    if count > 1 and given["discount"] == (count,):
        discounts = fields["discount"]
        if steps != (count,):
            columns["discount"] = count
        elif is_traced(discounts) or np.ptp(discounts):
            raise InputError(
                f"discount has shape {steps}, and there are as many steps as predictions. Give it "
                f"the shape ({count}, 1) if its axis counts steps, or else (1, {count})."
            )
    for name, shape in given.items():
        if name not in columns and shape not in ((), steps):
            many = str(count) if count > 1 else "predictions"
            raise InputError(
                f"{name} has shape {shape}, but axis {len(steps) - 1} of features has {steps[-1]} "
                f"steps. Give {name} the shape {steps}, or ({', '.join(map(str, steps))}, {many}) "
                f"with the predictions on the last axis, or (1, {many}) if all steps are alike."
            )
    return {name: (*steps, count) for name, count in columns.items()}


def groups_in(fields: Mapping[str, ArrayLike], leading: int) -> Groups:
    """The groups of a stack's predictions. Columns that are traced count as different."""
    columns = columns_in(fields, leading)
    count = count_predictions(columns)
    groups = (0,) * count
    for name in (name for name, own in columns.items() if own > 1 and name != "reward"):
        own = range(count) if is_traced(fields[name]) else _first_equal(np.asarray(fields[name]))
        groups = common_groups(groups, tuple(own))
    return groups


def common_groups(first: Groups, second: Groups) -> Groups:
    """Predictions stay together if they are together in both."""
    numbers: dict[tuple[int, int], int] = {}
    return tuple(numbers.setdefault(pair, len(numbers)) for pair in zip(first, second, strict=True))


def _first_equal(values: np.ndarray) -> list[int]:
    """For each column, an earlier one that is equal to it, or else its own number."""
    rows = values[tuple(slice(None if stride else 1) for stride in values.strides[:-1])]
    rows = rows.reshape(-1, values.shape[-1])
    bits = rows.view(f"u{rows.itemsize}")
    sums = np.einsum("s,sc->c", np.arange(1, 2 * len(rows), 2).astype(bits.dtype), bits)
    # Equal columns have equal checksums, which are then tested.
    _, firsts, places = np.unique(sums, return_index=True, return_inverse=True)
    are_equal = (rows == rows[:, firsts[places]]).all(0)
    return np.where(are_equal, firsts[places], np.arange(len(sums))).tolist()
