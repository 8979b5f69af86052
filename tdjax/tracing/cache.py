"""Traced and compiled programs, kept by what they compute rather than by who asked for them.

A key is made of the fingerprints of traced programs, never of names or classes, since a function or
a global may have been edited. `edits.py` tells when the tracing itself can be skipped.
"""

import ctypes
import gc
import sys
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


def clear_with_jax(clear: Callable[[], None]) -> None:
    """Have `jax.clear_caches` call a function."""
    _clearing.others.append(clear)


class _Clearing:
    """JAX holds its caches weakly, and calls `cache_clear` in `jax.clear_caches`."""

    def __init__(self) -> None:
        self.others: list[Callable[[], None]] = []
        register_backend_cache(self, "tdjax")

    def cache_clear(self) -> None:
        with _guard:
            _entries.clear()
        for clear in self.others:
            clear()
        gc.collect()
        # The C library of Linux keeps what has been freed, unless it is asked to hand it back.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)


_clearing = _Clearing()
