"""From the tables of a config to learners, schedules and problems."""

import ast
import contextlib
import importlib
import inspect
import operator
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, cast

import tdjax
from tdjax.core.errors import InputError, suggest
from tdjax.results.dataset import Config
from tdjax.study.own_modules import check_unambiguous

_VARIABLE = re.compile(r"\$([^\W\d]\w*)")
_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}

Build: TypeAlias = Callable[[Mapping[str, object]], object]


class GridKey(NamedTuple):
    """The values of one key, and the dotted key of the config that gives them.

    The keys of one list of settings are `listed`, have its place, and vary together.
    """

    values: list[object]
    where: str
    listed: bool = False


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Say which part of the config an error belongs to."""
    try:
        yield
    except (InputError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{where}: {error}") from error


def check_table(where: str, table: object) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, but is {table!r}.")


def check_keys(where: str, table: Config, known: Iterable[str]) -> None:
    check_table(where, table)
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}. {suggest(key, known)}")


def resolve(name: object, where: str) -> Callable[..., object]:
    """A name of tdjax ("TD", "features.Tiles"), of optax ("optax.adam"), or "module:name"."""
    if not isinstance(name, str):
        raise InputError(f'{where} needs a type, as in type = "Garnet".')
    module, _, path = re.sub(r"^optax\.", "optax:", name).rpartition(":")
    if module:
        check_unambiguous(module, where)
    try:
        found: object = importlib.import_module(module) if module else tdjax
    except ImportError as error:
        raise InputError(
            f"{where}: cannot import {module} ({error}). Put it beside the config."
        ) from None
    for part in path.split("."):
        if part.startswith("_") or not hasattr(found, part):
            public = [each for each in dir(found) if not each.startswith("_")]
            raise InputError(f"{where} has the unknown type {name!r}. {suggest(part, public)}")
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{where}: {name!r} is not a class or a function.")
    return found


class Recipe:
    """A value of a config, which `build` turns into an object for any setting of the grid.

    A table with a `type` is a call. "$name" is a key of the grid, and may stand in arithmetic.

    Args:
        where: the value's place in the config, for errors.
        grid: the keys that it may use.
        sweep_lists: whether a list, given for an argument that takes one value, is swept.

    Attributes:
        keys: the keys of the grid that it uses.
        lists: each swept list, by the name of the key that it becomes.
        order: the names of both, in the order in which they were written.
    """

    def __init__(
        self, value: object, where: str, grid: Collection[str] = (), sweep_lists: bool = False
    ) -> None:
        self.keys: set[str] = set()
        self.lists: dict[str, GridKey] = {}
        self.order: list[str] = []
        self._grid, self._where, self._sweep_lists = grid, where, sweep_lists
        self.build = self._read(value, [])

    def _read(self, value: object, path: list[str]) -> Build:
        where = ".".join([self._where, *path])
        if isinstance(value, dict):
            return self._call(value, path, where)
        if isinstance(value, list):
            items = [self._read(item, path) for item in value]
            return lambda setting: [item(setting) for item in items]
        if isinstance(value, str) and "$" in value:
            for name in _VARIABLE.findall(value):
                if name not in self._grid:
                    raise InputError(
                        f"{where} uses ${name}, which no grid has. {suggest(name, self._grid)}"
                    )
                self.keys.add(name)
                self.order.append(name)
            return _expression(value, where)
        return lambda setting: value

    def _call(self, table: Config, path: list[str], where: str) -> Build:
        if "type" not in table:  # Look for a misspelling of it, which would explain its absence.
            near = [key for key in table if suggest(key, ["type"]).startswith("Did")]
            check_keys(where, dict.fromkeys(near), ["type"])
        function = resolve(table.get("type"), where)
        parameters = inspect.signature(function).parameters
        kinds = {p.kind for p in parameters.values()}
        if inspect.Parameter.VAR_KEYWORD not in kinds:
            check_keys(where, table, ["type", *parameters])
        variadic = next((n for n, p in parameters.items() if p.kind == p.VAR_POSITIONAL), None)
        for name, p in parameters.items():
            if p.default is p.empty and p.kind != p.VAR_KEYWORD and name not in table:
                raise InputError(f"{where} lacks {name}, which {table['type']} needs.")
        arguments = {}
        for key, value in table.items():
            annotation = str(getattr(parameters.get(key), "annotation", ""))
            takes_list = key == variadic or re.search("Sequence|tuple|list", annotation)
            if isinstance(value, list) and self._sweep_lists and not takes_list:
                name = "_".join([*path, key])
                first = self.lists.setdefault(name, GridKey(value, f"{where}.{key}"))
                if first.values != value:
                    raise InputError(
                        f"{self._where} has two lists that would both become the key {name}. Put "
                        'one in a grid under another name, and write "$name" in its place.'
                    )
                self.order.append(name)
                arguments[key] = operator.itemgetter(name)
            elif key != "type":
                arguments[key] = self._read(value, [*path, key])

        def call(setting: Mapping[str, object]) -> object:
            values = {key: build(setting) for key, build in arguments.items()}
            return function(*cast(list[object], values.pop(variadic, ())), **values)

        return call


def _expression(text: str, where: str) -> Build:
    fault = InputError(
        f"{where} = {text!r} may hold only numbers, $names, brackets and + - * / **."
    )

    # Each $name becomes a numbered variable, since Python would change or refuse some names.
    names = _VARIABLE.findall(text)
    source = _VARIABLE.sub(lambda match: f"_key_{names.index(match[1])}", text)
    variables = {f"_key_{number}": name for number, name in enumerate(names)}

    def read(node: ast.AST) -> Build:
        if isinstance(node, ast.Name) and node.id in variables:
            return operator.itemgetter(variables[node.id])
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            number = float(node.value)
            return lambda setting: number
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            sides = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            apply, parts = _OPERATORS[type(node.op)], [read(side) for side in sides]
            return lambda setting: apply(*(part(setting) for part in parts))
        raise fault

    try:
        return read(ast.parse(source.strip(), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise fault from None
