"""Telling values apart by what they hold. A repr rounds arrays, and may hide an object's fields."""

import dataclasses
from collections.abc import Hashable

import jax
import numpy as np

from tdjax.numerics.keys import plain_data


def value_key(value: object) -> Hashable:
    """Equal only for equal values. It may hold ids, so keep the value for as long as the key."""
    leaves, structure = jax.tree.flatten(value)
    return structure, *map(_leaf_key, leaves)


def _leaf_key(leaf: object) -> Hashable:
    if isinstance(leaf, float | np.ndarray | jax.Array):
        array = plain_data(leaf)
        return array.dtype, array.shape, array.tobytes()
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
        return type(leaf), value_key([getattr(leaf, x.name) for x in dataclasses.fields(leaf)])
    return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)
