"""Traced and compiled programs, kept by what they compute rather than by who asked for them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")

_LIMIT = 512
_entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
_guard = threading.Lock()


def cached(key: tuple[Hashable, ...], build: Callable[[], Value]) -> Value:
    """`build()`, once for each key even when several threads ask at the same time.

    Nothing is kept under a key that holds None.
    """
    if None in key:
        return build()
    key = (*key, jax.config.jax_enable_x64, jax.config.jax_default_device)  # pyright: ignore[reportAttributeAccessIssue]
    with _guard:
        lock, value = _entries.setdefault(key, (threading.Lock(), []))
        _entries.move_to_end(key)
        if len(_entries) > _LIMIT:
            _entries.popitem(last=False)
    with lock:
        if not value:
            value.append(build())
        return value[0]


def signature(tree: Any) -> Hashable:
    """The structure, shapes and dtypes of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        (getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves
    )
