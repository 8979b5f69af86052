"""The labels that a result shows for the values along one axis of a grid."""

import json
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def values_and_labels(given: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Values that are all numbers, all text or all booleans label themselves. Others get text."""
    if isinstance(given, Mapping):
        return list(given.values()), [str(label) for label in given]
    given = list(given)
    values = [value.item() if getattr(value, "shape", None) == () else value for value in given]
    kinds = {kind_of(value) for value in values}
    if len(kinds) > 1 or None in kinds:
        return values, [getattr(value, "__name__", None) or str(value) for value in values]
    if all(getattr(value, "dtype", None) == np.float32 for value in given):
        # xarray rounds a query to the labels' precision, so that .sel(alpha=0.1) finds its value.
        return values, list(np.array(values, np.float32))
    return values, values


def listed_values_and_labels(given: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """For one key of a list of settings. Different values with the same text are numbered."""
    from tdjax.tracing.digest import object_digest

    values, labels = values_and_labels(given)
    if not isinstance(labels[0], str) or labels is values:
        return values, labels
    digests = {id(each): each for each in values}
    digests = {place: object_digest(each) for place, each in digests.items()}
    taken, chosen = set(labels), dict[tuple[str, str], str]()
    counts = dict.fromkeys(labels, 0)
    for text, value in zip(labels, values):
        if (name := (text, digests[id(value)])) not in chosen:
            counts[text] += 1
            while counts[text] > 1 and f"{text} ({counts[text]})" in taken:
                counts[text] += 1
            chosen[name] = text if counts[text] == 1 else f"{text} ({counts[text]})"
    return values, [chosen[text, digests[id(value)]] for text, value in zip(labels, values)]


def kind_of(value: Any) -> type | None:
    return next((kind for kind in (bool, numbers.Real, str) if isinstance(value, kind)), None)


def rounded(label: object) -> object:
    """The number that a label stands for: 0.3 for 0.1 + 0.2, and for 0.3 in float32."""
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, float):
        return label
    with np.errstate(over="ignore"):
        single = np.float32(label)
    is_single = math.isclose(float(single), label, rel_tol=1e-15) and not label.is_integer()
    number = float(str(single) if is_single else f"{label:.14g}")
    return int(number) if number.is_integer() else number


def condition_name(labels: Mapping[str, object]) -> str:
    """Text that is equal for equal labels, in whatever order and precision they were given."""
    return json.dumps({key: rounded(labels[key]) for key in sorted(labels)}, default=str)
