"""Traced and compiled programs, kept by what they compute rather than by who asked for them.

A key is made of the fingerprints of traced programs, never of names or classes, since a function or
a global may have been edited. `edits.py` tells when the tracing itself can be skipped.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

from tdjax.numerics.flags import NumericalFlags, default_device

Value = TypeVar("Value")

_LIMIT = 512
_entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
_guard = threading.Lock()


def cached(key: tuple[Hashable, ...], build: Callable[[], Value]) -> Value:
    """`build()`, once for each key even when several threads ask at the same time.

    Nothing is kept under a key that holds None.
    """
    if any(part is None for part in key):
        return build()
    key = (*key, NumericalFlags.current(), default_device(), jax.sharding.get_abstract_mesh())
    with _guard:
        lock, value = _entries.setdefault(key, (threading.Lock(), []))
        _entries.move_to_end(key)
        if len(_entries) > _LIMIT:
            _entries.popitem(last=False)
    with lock:
        if not value:
            value.append(build())
        return value[0]


class _Clearing:
    """JAX holds its caches weakly, and calls this method in `jax.clear_caches`."""

    def __init__(self, clear: Callable[[], None]) -> None:
        self.cache_clear = clear


def clear_with_jax(clear: Callable[[], None]) -> None:
    """Have `jax.clear_caches` call a function."""
    _clearings.append(_Clearing(clear))
    register_backend_cache(_clearings[-1], "tdjax")


def _clear() -> None:
    with _guard:
        _entries.clear()


_clearings: list[_Clearing] = []
clear_with_jax(_clear)
