"""From the tables of a config to learners, schedules and problems."""

import ast
import importlib
import inspect
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import tdjax
from tdjax.core.errors import InputError, suggest

_VARIABLE = re.compile(r"\$([A-Za-z_]\w*)")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def check_keys(where: str, table: Any, known: Iterable[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, but is {table!r}.")
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}. {suggest(key, known)}")


def resolve(name: Any, where: str) -> Callable[..., Any]:
    """A name of tdjax ("TD", "features.Tiles"), of optax ("optax.adam"), or "module:name"."""
    if not isinstance(name, str):
        raise InputError(f'{where} needs a type, as in type = "Garnet".')
    module, _, path = re.sub(r"^optax\.", "optax:", name).rpartition(":")
    try:
        found: Any = importlib.import_module(module) if module else tdjax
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
    """A value of a config, ready to be built for any setting.

    A table with a `type` is a call. "$name" is an axis of the grid, and may stand in arithmetic.
    With `sweep_lists`, a list given for an argument that takes one value is an axis of its own.
    """

    def __init__(self, value: Any, where: str, grid: Mapping[str, Any], sweep_lists: bool) -> None:
        self.axes: dict[str, Any] = {}
        self._grid, self._where, self._sweep_lists = grid, where, sweep_lists
        self.build = self._read(value, [])

    def _read(self, value: Any, path: list[str]) -> Callable[[Mapping[str, Any]], Any]:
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
                self.axes[name] = self._grid[name]
            return _expression(value, where)
        return lambda setting: value

    def _call(self, table: dict[str, Any], path: list[str], where: str) -> Callable[..., Any]:
        if "type" not in table:
            near = [key for key in table if suggest(key, ["type"]).startswith("Did")]
            check_keys(where, dict.fromkeys(near), ["type"])
        function = resolve(table.get("type"), where)
        parameters = inspect.signature(function).parameters
        kinds = {p.kind for p in parameters.values()}
        if inspect.Parameter.VAR_KEYWORD not in kinds:
            check_keys(where, table, ["type", *parameters])
        spread = next((n for n, p in parameters.items() if p.kind == p.VAR_POSITIONAL), None)
        for name, p in parameters.items():
            if p.default is p.empty and p.kind != p.VAR_KEYWORD and name not in table:
                raise InputError(f"{where} lacks {name}, which {table['type']} needs.")
        arguments = {}
        for key, value in table.items():
            annotation = str(getattr(parameters.get(key), "annotation", ""))
            takes_list = key == spread or re.search("Sequence|tuple|list", annotation)
            if isinstance(value, list) and self._sweep_lists and not takes_list:
                axis = "_".join([*path, key])
                self.axes[axis] = value
                arguments[key] = operator.itemgetter(axis)
            elif key != "type":
                arguments[key] = self._read(value, [*path, key])

        def call(setting: Mapping[str, Any]) -> Any:
            values = {key: build(setting) for key, build in arguments.items()}
            return function(*values.pop(spread, ()), **values)

        return call


def _expression(text: str, where: str) -> Callable[[Mapping[str, Any]], Any]:
    fault = InputError(
        f"{where} = {text!r} may hold only numbers, $names, brackets and + - * / **."
    )

    def read(node: ast.AST) -> Callable[[Mapping[str, Any]], Any]:
        if isinstance(node, ast.Name) and node.id.startswith("_axis_"):
            return operator.itemgetter(node.id.removeprefix("_axis_"))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            number = float(node.value)
            return lambda setting: number
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            sides = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            apply, parts = _OPERATORS[type(node.op)], [read(side) for side in sides]
            return lambda setting: apply(*(part(setting) for part in parts))
        raise fault

    try:
        return read(ast.parse(_VARIABLE.sub(r"_axis_\1", text).strip(), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise fault from None
