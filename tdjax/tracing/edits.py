"""Telling, in far less time than tracing takes, that some code has not been edited.

A `Watch` follows the names in some functions to all that they can read, and remembers the objects
that it found. If it meets anything that could change unseen, such as an iterator or a module that
reads files, it vouches for nothing, and the code is traced on every call.
"""

import collections
import contextlib
import dataclasses
import dis
import enum
import functools
import inspect
import itertools
import operator
import sys
import types
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from tdjax.tracing.cache import cached
from tdjax.tracing.static import Static

Value = TypeVar("Value")

# What these compute depends on their arguments alone, apart from the functions below.
_PURE_MODULES = {
    *("jax", "jaxlib", "jaxtyping", "equinox", "optax", "numpy", "builtins", "abc", "collections"),
    *("contextlib", "dataclasses", "difflib", "enum", "functools", "inspect", "itertools"),
    *("keyword", "math", "numbers", "operator", "typing", "types", "warnings"),
}
# Our own code uses locks, logs and the like, but not so that they change what is traced. Of our
# packages, the first two run no code of a user's, and the others read files.
_OWN_PURE = ("tdjax.codegen", "tdjax.tracing")
_OWN_READERS = tuple(
    f"tdjax.{x}" for x in ("data", "results", "study", "evaluation", "system.states")
)
_IMPURE_BUILTINS = {"open", "input", "eval", "exec", "globals", "__import__"}
_READERS_OF_FILES = {
    "load",
    "loadtxt",
    "genfromtxt",
    "fromfile",
    "memmap",
    "tree_deserialise_leaves",
}
_PLAIN = (str, bytes, int, float, complex, type(None), np.dtype, np.generic, enum.Enum, range)
_MOST_ITEMS, _MOST_BYTES = 1000, 2**22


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


def by_code(tree: PyTree) -> PyTree:
    """The tree as `unless_edited` compares it, such that a lambda equals itself written again."""
    return jax.tree.map(_ByCode, tree)


@jax.tree_util.register_static
class _ByCode(Static):
    def __init__(self, value: object) -> None:
        super().__init__(value)
        self._parts = None
        if isinstance(value, types.FunctionType) and not vars(value):
            with contextlib.suppress(ValueError):  # A cell is empty.
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                keywords = _items(value.__kwdefaults__ or {})
                held = value.__globals__, *cells, *(value.__defaults__ or ()), *keywords
                self._parts = value.__code__, *map(Static, held)

    @property
    def _key(self) -> object:
        return self._parts or super()._key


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
        self._functions, self._cells = list[types.FunctionType](), list[types.CellType]()
        self._globals: dict[tuple[int, str], tuple[dict[str, object], str]] = {}
        self._arrays: list[tuple[np.ndarray, object]] = []
        self._names, self._seen = set(methods), dict[int, object]()
        self._users_names: set[str] = set()
        # The members that are not yet visited, and the names by which code can reach them.
        self._namespaces: list[tuple[dict[str, object], set[str]]] = []
        try:
            self._visit(root)
            count = 0
            while count < len(self._seen):  # Each member that is visited may name more of them.
                count = len(self._seen)
                for members, names in self._namespaces:
                    for name in names & members.keys():
                        self._visit(members.pop(name))
            self._found = self._read()
        except (_CannotWatch, RecursionError, ValueError):  # The last is from an empty cell.
            self._found = None

    @property
    def sees_everything(self) -> bool:
        return self._found is not None

    def is_unchanged(self) -> bool:
        if self._found is None or any(_contents(array) != old for array, old in self._arrays):
            return False
        now = self._read()
        return len(now) == len(self._found) and all(map(operator.is_, now, self._found))

    def _read(self) -> list[object]:
        parts = (
            *map(operator.call, self._readers),
            *map(
                operator.attrgetter("__code__", "__defaults__", "__kwdefaults__"), self._functions
            ),
            map(operator.attrgetter("cell_contents"), self._cells),
            itertools.starmap(dict.get, self._globals.values()),
        )
        return list(itertools.chain.from_iterable(parts))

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
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, jax.custom_jvp | jax.custom_vjp):
            return self._watched(vars(value).values)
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
        if type(value) is np.ndarray and value.nbytes <= _MOST_BYTES and value.dtype != object:
            self._arrays.append((value, _contents(value)))
            return []
        if isinstance(value, jax.core.Tracer | np.ndarray):  # pyright: ignore[reportAttributeAccessIssue]
            raise _CannotWatch
        if _is_pure(type(value).__module__):
            if hasattr(value, "__wrapped__"):  # As a function under `jax.jit` is.
                return [value.__wrapped__]  # pyright: ignore[reportAttributeAccessIssue]
            if _is_constant(value):
                return []
        # A larger object holds more than its attributes, as a subclass of `list` does.
        plain = Watch if hasattr(value, "__dict__") else object
        if type(value).__basicsize__ > plain.__basicsize__ or type(value).__itemsize__:
            raise _CannotWatch
        return [type(value), *self._watched(getattr(value, "__dict__", {}).values)]

    def _parts_of_function(self, function: types.FunctionType) -> Iterable[object]:
        cells, scope = function.__closure__ or (), function.__globals__
        if _is_pure(scope.get("__name__")):
            if function.__name__ in _READERS_OF_FILES:
                raise _CannotWatch
            wrapped = getattr(function, "__wrapped__", None)
            return [wrapped] if wrapped else [cell.cell_contents for cell in cells]
        is_own = _is_trusted(scope.get("__name__"))
        names, read, imported, attributes = _names_in(function.__code__, is_own)
        variables = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
        for variable, attribute in attributes:
            owner = (
                variables[variable].cell_contents if variable in variables else scope.get(variable)
            )
            is_module = isinstance(owner, types.ModuleType)
            if is_module and attribute not in vars(owner) and not _is_pure(owner.__name__):
                self._visit(getattr(owner, attribute, None))  # It is loaded on first use.
            draws = attribute == "random" and (owner is np or "numpy" in imported)
            if draws or attribute in _READERS_OF_FILES and (is_module or imported):
                raise _CannotWatch
        if not is_own and (_IMPURE_BUILTINS & read or not all(map(_is_pure, imported))):
            raise _CannotWatch
        self._names |= names
        self._users_names.update(() if is_own else names)
        self._functions.append(function)
        self._cells += cells
        read = read & scope.keys() if is_own else read
        self._globals |= {(id(scope), name): (scope, name) for name in read}
        found = (x for x in map(scope.get, read) if not (is_own and _is_standard(x)))
        held = (cell.cell_contents for cell in cells)
        return [function.__defaults__, function.__kwdefaults__, *found, *held]

    def _parts_of_namespace(self, owner: type | types.ModuleType) -> Iterable[object]:
        name = owner.__module__ if isinstance(owner, type) else owner.__name__
        if _is_pure(name) or owner is sys:
            return []
        if name.partition(".")[0] in sys.stdlib_module_names:
            raise _CannotWatch
        # Our own code never goes through the package, so its `table` is not `td.table`.
        names = self._users_names if name == "tdjax" else self._names
        self._namespaces.append((dict(vars(owner)), names))
        self._readers.append(vars(owner).values)
        special = [x for name, x in vars(owner).items() if name[:2] == "__" and callable(x)]
        special = [x for x in special if getattr(x, "__module__", None) != "lazy_loader"]
        return [*getattr(owner, "__bases__", ()), *special]

    def _watched(self, read: Callable[[], Iterable[object]]) -> list[object]:
        self._readers.append(read)
        return list(read())


def _is_pure(module: str | None) -> bool:
    name = str(module).lstrip("_")
    is_listed = name.partition(".")[0] in _PURE_MODULES or name.startswith(_OWN_PURE)
    return is_listed and not name.startswith("numpy.random")


def _is_trusted(module: str | None) -> bool:
    return str(module).startswith("tdjax.") and not str(module).startswith(_OWN_READERS)


def _is_standard(value: object) -> bool:
    """Whether it is a module, class, function or object of an impure part of Python's library."""
    is_module = isinstance(value, types.ModuleType)
    name = str(
        value.__name__ if is_module else getattr(value, "__module__", type(value).__module__)
    )
    return name.partition(".")[0] in sys.stdlib_module_names and not _is_pure(name)


def _is_constant(value: object) -> bool:
    """Whether an object of one of the pure modules can never change."""
    if isinstance(value, types.BuiltinFunctionType):
        owner = value.__self__
        is_module = isinstance(owner, types.ModuleType)
        return owner is None or isinstance(owner, type) or (is_module and _is_pure(owner.__name__))
    kinds = (
        jax.Array,
        jax.ShapeDtypeStruct,
        types.CodeType,
        types.UnionType,
        types.GenericAlias,
        np.ufunc,
        inspect.Signature,
        dataclasses.Field,
        jax.tree_util.PyTreeDef,
    )
    is_accessor = hasattr(value, "__get__") and not hasattr(value, "__dict__")
    return isinstance(value, kinds) or is_accessor or type(value).__module__ == "typing"


def _contents(array: np.ndarray) -> object:
    return array.shape, array.dtype, array.tobytes()


def _items(container: object) -> Iterable[object]:
    return itertools.chain(*container.items()) if isinstance(container, dict) else container  # pyright: ignore[reportReturnType]


class _Names(NamedTuple):
    """Every name and piece of text in some code, its globals, its imports, and each pair `a.b`."""

    every: frozenset[str]
    read: frozenset[str]
    imported: frozenset[str]
    attributes: frozenset[tuple[str, str]]


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType, roughly: bool) -> _Names:
    """`roughly` takes every name for a global, since disassembling takes as long as tracing."""
    if roughly:
        used = [("LOAD_NAME", name) for name in code.co_names]
    else:
        used = [(each.opname, each.argval) for each in dis.get_instructions(code)]
    own = (
        {*code.co_names, *(x for x in jax.tree.leaves(code.co_consts) if isinstance(x, str))},
        {name for operation, name in used if operation in ("LOAD_GLOBAL", "LOAD_NAME")},
        {name for operation, name in used if operation == "IMPORT_NAME"},
        {
            (str(a[1]), b[1])
            for a, b in itertools.pairwise(used)
            if b[0] in ("LOAD_ATTR", "LOAD_METHOD")
        },
    )
    inner = [_names_in(x, roughly) for x in code.co_consts if isinstance(x, types.CodeType)]
    return _Names(*(frozenset().union(*parts) for parts in zip(own, *inner)))
