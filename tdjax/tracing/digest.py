"""Digests that tell two things apart by all of their content, and are the same in any process.

Caches, checkpoints, `td.combine` and the comparison of results all rest on these.
"""

import functools
import hashlib
import re
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
import xxhash
from jaxtyping import PyTree

from tdjax.numerics.keys import is_key, plain_data
from tdjax.tracing.added_fields import left_out, without_added_fields

_PLAIN = (str, bytes, int, float, complex, type(None), np.dtype, np.generic)
_LARGE_BYTES = 2**16
_SLOT = types.MemberDescriptorType


def digest(*parts: PyTree) -> str:
    """Of text, numbers and arrays. Stored checkpoints depend on its exact value."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.ascontiguousarray(plain_data(leaf))
        hashed.update(f"{array.dtype}{array.shape}".encode())
        hashed.update(array.reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()


def tree_digest(tree: PyTree) -> str:
    """Of a pytree's classes, static fields and arrays, but not of the code of its functions."""
    leaves, structure = jax.tree.flatten(without_added_fields(tree))
    return digest(without_addresses(str(structure)), list(map(_condensed, leaves)))


def _condensed(leaf: object) -> object:
    """SHA-256 would take longer over a large array than a sweep on it does."""
    if getattr(leaf, "nbytes", 0) < _LARGE_BYTES:
        return leaf
    array = np.ascontiguousarray(plain_data(leaf))
    content = xxhash.xxh3_128_hexdigest(array.reshape(-1).view(np.uint8).data)
    return f"{array.dtype}{array.shape}{content}"


def without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]+", "", text)


def object_digest(value: object, ignoring: Iterable[object] = ()) -> str:
    """Of any Python object, with the code that it holds and the variables that this code reads.

    It serves where nothing is traced, as in a callback. An installed library's code is known by its
    name. What a function reads from outside Python, such as a file, is not seen.
    """
    hashed, pending = hashlib.sha256(), deque([value])
    # The objects are kept, since the id of one that is freed may be given to another.
    seen = {id(each): ("ignored", each) for each in ignoring}
    ignored = len(seen)
    while pending:
        part = pending.popleft()
        if isinstance(part, _PLAIN):
            text = repr(part)
        elif id(part) in seen:
            text = seen[id(part)][0]
        else:
            text, inner = _contents(part)
            text += f" of {len(inner)}"
            if not isinstance(part, tuple | types.CodeType):  # Python shares these as it likes.
                seen[id(part)] = f"object {len(seen) - ignored}", part
            pending += inner
        hashed.update(text.encode(errors="backslashreplace") + b"\0")
    return hashed.hexdigest()


def _contents(value: object) -> tuple[str, list[object]]:
    """What an object is, and the objects that it is made of."""
    kind = type(value)
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return "traced", []
    if isinstance(value, types.ModuleType):
        return value.__name__, []
    if isinstance(value, type):
        name = f"{value.__module__}.{value.__qualname__}"
        if _is_installed(value.__module__):
            return name, []
        own = {n: x for n, x in vars(value).items() if callable(x) or not n.startswith("_")}
        return name, [own, value.__bases__]
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, types.CodeType):
        return "code", [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, Mapping):
        return "mapping", [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return "set", sorted(value, key=repr)
    if isinstance(value, tuple | list):
        return kind.__name__, list(value)
    if is_key(value) or hasattr(kind, "__array__"):
        array = plain_data(value)
        return ("objects", [array.tolist()]) if array.dtype == object else (digest(array), [])
    # Methods, properties and partial functions keep their parts in slots too.
    slots = (x for base in kind.__mro__ for x in vars(base).values() if isinstance(x, _SLOT))
    names = (each.__name__ for each in slots if not each.__name__.endswith("offset__"))
    inner = [getattr(value, name, None) for name in names]
    added = left_out(value)
    fields = {n: x for n, x in getattr(value, "__dict__", {}).items() if n not in added}
    return "object" if inner or fields else without_addresses(repr(value)), [kind, fields, *inner]


def _function_contents(function: types.FunctionType) -> tuple[str, list[object]]:
    given: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        given += [] if cell == types.CellType() else [cell.cell_contents]
    if _is_installed(function.__globals__.get("__name__")):
        return f"{function.__module__}.{function.__qualname__}", given
    names = sorted(_names_in(function.__code__))
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for module in [*read.values(), *given]:
        if isinstance(module, types.ModuleType) and not _is_installed(module.__name__):
            given.append({name: vars(module)[name] for name in names if name in vars(module)})
    return "function", [function.__code__, read, *given]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _is_installed(module: str | None) -> bool:
    """Whether a module is tdjax's, Python's or an installed package's, and so is not edited."""
    if str(module).partition(".")[0] in {"tdjax", *sys.stdlib_module_names}:
        return True
    path = getattr(sys.modules.get(str(module)), "__file__", None)
    return module != "__main__" and bool(path) and _is_in_a_library(path)


@functools.cache
def _is_in_a_library(path: str) -> bool:
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return in_packages or Path(path).is_relative_to(sysconfig.get_path("stdlib"))
