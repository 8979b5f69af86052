"""Estimates with further fields. Each keeps the class of the original, and so its methods."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PyTree


class Extension(eqx.Module):
    """The fields and methods to add. The class of the result is named with its `_prefix`."""

    _prefix: ClassVar[str]

    def __reduce__(self) -> tuple[object, ...]:
        return _made, (_parts(type(self)), _fields(self))


class _Held(eqx.Module):
    """An estimate that is no Equinox module cannot be subclassed, so it is held instead."""

    estimate: PyTree

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("__") or name == "estimate":
            raise AttributeError(name)
        return getattr(self.estimate, name)


def extended(estimate: PyTree, extension: type[Extension], **fields: PyTree) -> Any:
    estimate = estimate if isinstance(estimate, eqx.Module) else _Held(estimate)
    return _made((extension, *_parts(type(estimate))), _fields(estimate) | fields)


def without_extension(estimate: Extension, extension: type[Extension]) -> Any:
    parts = tuple(each for each in _parts(type(estimate)) if each is not extension)
    return _made(parts, _fields(estimate))


def _parts(kind: type) -> tuple[type, ...]:
    """The extensions that a class was made of, and then the original class."""
    return vars(kind).get("_made_of", (kind,))


def _fields(estimate: eqx.Module) -> dict[str, PyTree]:
    return {each.name: getattr(estimate, each.name) for each in dataclasses.fields(estimate)}


def _made(parts: tuple[type, ...], fields: Mapping[str, PyTree]) -> Any:
    # The original may have a constructor of its own, so the fields are set directly.
    estimate = object.__new__(_joined(parts))
    vars(estimate).update({each.name: fields[each.name] for each in dataclasses.fields(estimate)})
    return estimate


@functools.cache
def _joined(parts: tuple[type, ...]) -> type:
    if len(parts) == 1:
        return parts[0]
    extension, kind = parts[0], _joined(parts[1:])
    if issubclass(kind, extension) or issubclass(extension, kind):
        return kind if issubclass(kind, extension) else extension
    name = extension._prefix + (kind.__name__ if kind.__name__[0] != "_" else "Estimate")
    return type(kind)(name, (extension, kind), {"__module__": __name__, "_made_of": parts})  # pyright: ignore
