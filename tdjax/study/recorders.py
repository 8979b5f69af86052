"""From a config's `record` table to functions of the step."""

from collections.abc import Mapping, Sequence

import jax
from jaxtyping import PyTree

from tdjax.core.errors import InputError, suggest
from tdjax.core.process import Step
from tdjax.engine.program.records import Recorder
from tdjax.results.dataset import check_label
from tdjax.study.objects import Recipe, resolve
from tdjax.tracing.static import is_numeric

_STARTS = ("number", "before", "transition", "state", "ends_episode")
_ONLY = "If only some learners have it, give them a case of their own, with `only`."


def read_recorders(table: object, where: str) -> dict[str, Recorder]:
    """Each value is a path such as "state.trace", "module:function", or a call that makes one."""
    if isinstance(table, dict) and "type" in table:
        table = Recipe(table, where).build({})
    if not isinstance(table, Mapping):
        raise InputError(
            f'{where} must be a table, such as {{ trace = "state.trace" }}, but is {table!r}.'
        )
    for name in table:
        check_label(where, name)
    return {name: _checked(name, _read(x, f"{where}.{name}")) for name, x in table.items()}


def _read(value: object, where: str) -> Recorder:
    if isinstance(value, str) and ":" in value:
        return resolve(value, where)
    if isinstance(value, str):
        path = value.split(".")
        if path[0] not in _STARTS:
            raise InputError(
                f"{where} = {value!r} must begin with a field of the step. "
                f"{suggest(path[0], _STARTS)}"
            )
        return lambda step: _follow(step, path)
    function = Recipe(value, where).build({}) if isinstance(value, dict) else value
    if not callable(function):
        raise InputError(
            f'{where} gives {function!r:.60}. Write a path from the step, such as "state.trace", '
            'or name a function of the step, as in "mine:trace_norm".'
        )
    return function


def _checked(name: str, read: Recorder) -> Recorder:
    """The function, with errors that say which record failed."""

    def checked(step: Step) -> PyTree:
        try:
            found = read(step)
        except AttributeError as error:
            cause = str(error) + "." * (not str(error).endswith((".", "?")))
            raise InputError(f"record.{name} cannot be read: {cause} {_ONLY}") from error
        if not any(map(is_numeric, jax.tree.leaves(found))):
            raise InputError(f"record.{name} gives {found!r:.60}, which holds no array. {_ONLY}")
        return found

    return checked


def _follow(step: Step, path: Sequence[str]) -> PyTree:
    """A part of the path is an attribute, a key of a dict, or a place in a list or an array."""
    found: PyTree = step
    for count, part in enumerate(path):
        keys = {str(key): key for key in found} if isinstance(found, Mapping) else {}
        has_places = isinstance(found, list | tuple) or getattr(found, "ndim", 0) > 0
        if part in keys:
            found = found[keys[part]]
        elif has_places and part.isdecimal() and int(part) < len(found):
            found = found[int(part)]
        elif hasattr(found, part) and not part.startswith("_"):
            found = getattr(found, part)
        else:
            fields = keys or getattr(found, "_fields", None) or getattr(found, "__dict__", ())
            public = [name for name in map(str, fields) if not name.startswith("_")]
            raise AttributeError(
                f"{'.'.join(path[:count])} has no {part!r}. {suggest(part, public)}"
            )
    return found
