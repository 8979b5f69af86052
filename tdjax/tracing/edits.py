"""Telling, in far less time than tracing takes, that some code has not been edited.

A `Watch` follows the names in some functions to all that they can read, and remembers the objects
that it found. If it meets anything that could change unseen, such as a NumPy array or a module that
reads files, it vouches for nothing, and the code is traced on every call.
"""

import collections
import dataclasses
import dis
import enum
import functools
import itertools
import operator
import sys
import types
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from tdjax.tracing.cache import cached
from tdjax.tracing.static import Static

Value = TypeVar("Value")

# What these compute depends on their arguments alone, apart from the names below.
_PURE_MODULES = {
    *("jax", "jaxlib", "jaxtyping", "equinox", "numpy", "builtins", "abc", "collections"),
    *("contextlib", "dataclasses", "difflib", "enum", "functools", "inspect", "itertools"),
    *("math", "numbers", "operator", "_operator", "typing", "types", "warnings"),
}
_IMPURE_NAMES = {
    *("open", "input", "eval", "exec", "globals", "__import__"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap"),
}
_PLAIN = (str, bytes, int, float, complex, type(None), np.dtype, np.generic, enum.Enum, range)
_MOST_ITEMS = 1000


def unless_edited(asked: PyTree, methods: Iterable[str], trace: Callable[[], Value]) -> Value:
    """`trace()`, or what it gave for an equal tree of hashable leaves, if its code is unchanged.

    Args:
        methods: see `Watch`.
    """
    leaves, structure = jax.tree.flatten(asked)
    # A few are kept for each list of leaves, so that fresh lambdas cannot fill the cache.
    latest = cached(("watched", tuple(leaves)), lambda: collections.deque(maxlen=16))
    for known, watch, value in list(latest):
        if _are_equal(known, structure):
            if watch.is_unchanged():
                return value
            if not watch.sees_everything:
                return trace()
            break
    watch, value = Watch(structure.unflatten([0] * len(leaves)), methods), trace()
    latest.appendleft((structure, watch, value if watch.sees_everything else None))
    return value


def _are_equal(first: object, second: object) -> bool:
    try:
        return first == second
    except ValueError:  # A static field holds an array.
        return False


class _CannotWatch(Exception):
    pass


class Watch:
    """Watches the functions, classes and settings in `root`, but not the values of its arrays.

    Args:
        methods: the names by which methods will be called. Others count once some code names them.
    """

    def __init__(self, root: object, methods: Iterable[str]) -> None:
        self._readers: list[Callable[[], Iterable[object]]] = []
        self._names, self._seen = set(methods), dict[int, object]()
        self._namespaces: list[types.MappingProxyType[str, object] | dict[str, object]] = []
        try:
            self._visit(root)
            count = 0
            while count < len(self._seen):  # Each member that is visited may name more of them.
                count = len(self._seen)
                for members in self._namespaces:
                    for name, member in list(members.items()):
                        if name in self._names or (name[:2] == "__" and callable(member)):
                            self._visit(member)
            self._found = self._read()
        except (_CannotWatch, RecursionError):
            self._found = None

    @property
    def sees_everything(self) -> bool:
        return self._found is not None

    def is_unchanged(self) -> bool:
        if self._found is None:
            return False
        now = self._read()
        return len(now) == len(self._found) and all(map(operator.is_, now, self._found))

    def _read(self) -> list[object]:
        return list(itertools.chain.from_iterable(map(operator.call, self._readers)))

    def _visit(self, value: object) -> None:
        if isinstance(value, _PLAIN) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        for part in self._parts(value):
            self._visit(part)

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, types.FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, type | types.ModuleType):
            return self._parts_of_namespace(value)
        if isinstance(value, Static):
            return [value.value]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, classmethod | staticmethod):
            return [value.__func__]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, tuple | frozenset):
            return [type(value), *value]
        if type(value) in (list, set, dict) and len(value) < _MOST_ITEMS:  # pyright: ignore[reportArgumentType]
            return self._watched(lambda: _items(value))
        if isinstance(value, jax.core.Tracer | np.ndarray):  # pyright: ignore[reportAttributeAccessIssue]
            raise _CannotWatch
        if dataclasses.is_dataclass(value) or not _is_pure(type(value).__module__):
            if not hasattr(value, "__dict__") or hasattr(value, "__next__"):
                raise _CannotWatch
            return [type(value), *self._watched(vars(value).values)]
        if hasattr(value, "__wrapped__"):  # It is a decorated function, as from `jax.jit`.
            return [value.__wrapped__]  # pyright: ignore[reportAttributeAccessIssue]
        if _is_constant(value):
            return []
        raise _CannotWatch

    def _parts_of_function(self, function: types.FunctionType) -> Iterable[object]:
        cells = [cell for cell in function.__closure__ or () if cell != types.CellType()]
        scope = function.__globals__
        if _is_pure(scope.get("__name__")):
            wrapped = getattr(function, "__wrapped__", None)
            is_ours = wrapped is None or _is_pure(getattr(wrapped, "__module__", None))
            return (
                [cell.cell_contents for cell in cells if wrapped is None] if is_ours else [wrapped]
            )
        names, read, imported = _names_in(function.__code__)
        uses_numpy = any(scope.get(name) is np for name in read)
        if names & _IMPURE_NAMES or (uses_numpy and "random" in names):
            raise _CannotWatch
        if not all(map(_is_pure, imported)):
            raise _CannotWatch
        self._names |= names
        return self._watched(
            lambda: (
                *(function.__code__, function.__defaults__, function.__kwdefaults__),
                *map(scope.get, read),
                *(cell.cell_contents for cell in cells),
            )
        )

    def _parts_of_namespace(self, owner: type | types.ModuleType) -> Iterable[object]:
        name = owner.__module__ if isinstance(owner, type) else owner.__name__
        if _is_pure(name) or owner is sys:
            return []
        if name.partition(".")[0] in sys.stdlib_module_names:
            raise _CannotWatch
        self._namespaces.append(vars(owner))
        self._readers.append(vars(owner).values)
        return getattr(owner, "__bases__", ())

    def _watched(self, read: Callable[[], Iterable[object]]) -> list[object]:
        self._readers.append(read)
        return list(read())


def _is_pure(module: str | None) -> bool:
    name = str(module)
    return name.partition(".")[0] in _PURE_MODULES and not name.startswith("numpy.random")


def _is_constant(value: object) -> bool:
    """Whether an object of one of the pure modules can never change."""
    if isinstance(value, types.BuiltinFunctionType):
        return value.__self__ is None or _is_pure(getattr(value.__self__, "__name__", None))
    kinds = (jax.Array, jax.ShapeDtypeStruct, types.CodeType, types.UnionType, np.ufunc)
    is_accessor = hasattr(value, "__get__") and not hasattr(value, "__dict__")
    return isinstance(value, kinds) or is_accessor or type(value).__module__ == "typing"


def _items(container: object) -> Iterable[object]:
    return itertools.chain(*container.items()) if isinstance(container, dict) else container  # pyright: ignore[reportReturnType]


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[frozenset[str], tuple[str, ...], tuple[str, ...]]:
    """Every name and piece of text in some code, the globals that it reads, and its imports."""
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    texts = [each for each in jax.tree.leaves(code.co_consts) if isinstance(each, str)]
    used = [(each.opname, each.argval) for each in dis.get_instructions(code)]
    read, imported = (
        [name for operation, name in used if operation in wanted]
        for wanted in (("LOAD_GLOBAL", "LOAD_NAME"), ("IMPORT_NAME",))
    )
    return (
        frozenset().union(code.co_names, texts, *(each[0] for each in inner)),
        tuple({*read}.union(*(each[1] for each in inner))),
        tuple({*imported}.union(*(each[2] for each in inner))),
    )
