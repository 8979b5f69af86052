"""Describing the pieces of a jaxpr as text, so that equal programs can be recognised."""

import hashlib

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from tdjax.numerics.keys import is_key
from tdjax.tracing.digest import digest, object_digest, without_addresses


def within_process(description: str) -> str:
    return hashlib.sha256(description.encode()).hexdigest()


def between_processes(description: str) -> str:
    """Memory addresses, which tell callbacks apart within a process, are left out."""
    return within_process(without_addresses(description))


def describe(value: object) -> object:
    """What decides the meaning of a piece of a jaxpr, as something with a stable `repr`."""
    if isinstance(value, JaxprEqn):
        # A custom derivative's rules are new closures on every trace, and no part of its value.
        custom = value.primitive.name.startswith("custom_")
        params = {
            name: each for name, each in value.params.items() if not custom or _is_value(each)
        }
        described = [(name, describe(params[name])) for name in sorted(params)]
        # Tracing does not show what Python code computes when the program calls back to it.
        calls_back = value.outvars and "callback" in params
        return value.primitive.name, described, calls_back and object_digest(params["callback"])
    if isinstance(value, Literal):
        return repr(value.aval), describe(np.asarray(value.val))
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = getattr(value, "jaxpr", value)
        return _wiring(jaxpr), describe([*getattr(value, "consts", ()), *value.eqns])
    if is_key(value) or (hasattr(value, "__array__") and not isinstance(value, type)):
        return np.shape(value), digest(value)  # pyright: ignore[reportCallIssue, reportArgumentType]
    if type(value).__name__.endswith("Callback"):
        return repr(value), hex(id(value))
    return repr(value)


def _wiring(jaxpr: Jaxpr | ClosedJaxpr) -> list[list[object]]:
    """What feeds what. A jaxpr's printed form says the same, but takes far longer to make."""
    numbers: dict[object, int] = {}

    def name(atom: object) -> object:
        if isinstance(atom, Literal):
            return describe(atom)
        return numbers.setdefault(atom, len(numbers)), str(getattr(atom, "aval", ""))

    inner = [atoms for each in jaxpr.eqns for atoms in (each.invars, each.outvars)]
    groups = (jaxpr.constvars, jaxpr.invars, *inner, jaxpr.outvars)
    return [[name(atom) for atom in atoms] for atoms in groups]


def _is_value(param: object) -> bool:
    return isinstance(param, int | tuple | Jaxpr | ClosedJaxpr)
