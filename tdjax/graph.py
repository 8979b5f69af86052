"""The analyses of a traced program, which the engine and the code generator share.

A program is a list of equations in the order that they run, and each value is assigned once. A set
of batch axes is an integer, in which bit i stands for axis i.
"""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.source_info_util import SourceInfo

Axes = int
Shape = tuple[int, ...]
Value = TypeVar("Value", bound=Hashable)

_OWN_FOLDERS = [str(Path(module).parent) for module in (jax.__file__, __file__)]


class Node(Protocol):
    @property
    def inputs(self) -> Sequence[Any]: ...
    @property
    def outputs(self) -> Sequence[Any]: ...


Equation = TypeVar("Equation", bound=Node)


def inline(
    closed: ClosedJaxpr | Jaxpr,
    inputs: Sequence[Value],
    constant: Callable[[Any, AbstractValue], Value],
    add: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    caller: SourceInfo | None = None,
) -> list[Value]:
    """Pass each constant and each equation of a jaxpr to a function, and return its outputs.

    JAX traces each of its own functions once, and remembers the line that called it first. The
    equations of such a function are given the line of this `caller` instead.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    if not any(folder in (jaxpr.debug_info.func_src_info or "") for folder in _OWN_FOLDERS):
        caller = None
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[name] = constant(value, name.aval)

    def read(atom: Var | Literal) -> Value:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        placed = equation.replace(source_info=caller) if caller else equation
        outputs = add(placed, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def needed(
    equations: Sequence[Equation],
    outputs: Iterable[Hashable],
    has_effect: Callable[[Equation], object] = lambda _: False,
) -> list[Equation]:
    """The equations that the outputs depend on, or that have an effect."""
    live, kept = set(outputs), []
    for equation in reversed(equations):
        if live.intersection(equation.outputs) or has_effect(equation):
            live.update(equation.inputs)
            kept.append(equation)
    return kept[::-1]


def varies_over(
    equations: Sequence[Node], inputs: Sequence[Value], axes: Sequence[Axes]
) -> dict[Value, Axes]:
    """The batch axes of every value, given those of the inputs."""
    found: dict[Value, Axes] = defaultdict(int, zip(inputs, axes, strict=True))
    for equation in equations:
        together = union(found[each] for each in equation.inputs)
        found.update(dict.fromkeys(equation.outputs, together))
    return found


def varies_when_repeated(
    equations: Sequence[Node],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    axes: Sequence[Axes],
    carry: slice,
) -> dict[Value, Axes]:
    """The same, when the first outputs return as the inputs `carry`, step after step."""
    axes = list(axes)
    while True:
        found = varies_over(equations, inputs, axes)
        grown = [before | found[output] for before, output in zip(axes[carry], outputs)]
        if grown == axes[carry]:
            return found
        axes[carry] = grown


def work(
    name: str, params: Mapping[str, Any], inputs: Sequence[Shape], outputs: Sequence[Shape]
) -> int:
    """About how many elements an equation computes or adds up."""
    if name == "dot_general":
        summed = params["dimension_numbers"][0][0]
        return math.prod(outputs[0]) * math.prod(inputs[0][axis] for axis in summed)
    if name == "pass":
        return math.prod(params["shape"])
    if name.startswith(("reduce", "arg")):
        return math.prod(inputs[0])
    if name.startswith("scatter"):
        return math.prod(inputs[2])
    if name == "dynamic_update_slice":
        return math.prod(inputs[1])
    return max(map(math.prod, outputs), default=1)


def union(sets: Iterable[Axes]) -> Axes:
    return functools.reduce(operator.or_, sets, 0)
