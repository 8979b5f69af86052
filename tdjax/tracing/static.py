"""Pytrees that hold more than arrays, as a network holds its activation functions."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree


@jax.tree_util.register_static
class Static:
    """A leaf that JAX carries along as a part of the tree's structure."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        """What a function computes shows in a program's equations, so its name is enough."""
        return getattr(self.value, "__qualname__", None) or repr(self.value)

    @property
    def _key(self) -> object:
        is_plain = isinstance(self.value, str | int | float)
        return (type(self.value), self.value) if is_plain else id(self.value)


def is_numeric(leaf: object) -> bool:
    """Whether a leaf is a number, an array, or the type of an array."""
    types = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct, int, float, complex)
    return isinstance(leaf, types)


def freeze(tree: PyTree, is_dynamic: Callable[[object], bool] = is_numeric) -> PyTree:
    """The tree as JAX's transformations take it, with every other leaf made `Static`."""
    return jax.tree.map(lambda leaf: leaf if is_dynamic(leaf) else Static(leaf), tree)


def thaw(tree: PyTree) -> PyTree:
    def is_static(part: object) -> bool:
        return isinstance(part, Static)

    return jax.tree.map(lambda x: x.value if is_static(x) else x, tree, is_leaf=is_static)
