"""A traced function as a flat list of equations, for the engine to inspect and replay."""

import functools
import hashlib
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from tdjax.core.checks import is_traced


class Step(NamedTuple):
    """One equation, with its inputs and outputs as slots of a `Program`."""

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def result(self) -> Any:
        """The shape and dtype of the first output."""
        return self.equation.outvars[0].aval if self.outputs else jax.ShapeDtypeStruct((), bool)

    @property
    def work(self) -> int:
        """Roughly, the number of scalar operations."""
        first: Any = self.equation.invars[0].aval if self.inputs else self.result
        if self.name == "dot_general":
            summed = self.equation.params["dimension_numbers"][0][0]
            return self.result.size * math.prod(first.shape[axis] for axis in summed)
        return first.size if self.name.startswith(("reduce", "arg")) else self.result.size

    def bind(self, *values: Any) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return result if primitive.multiple_results else [result]


class Program:
    """`function(*arguments)`, traced, with nested `jit` calls inlined and dead code dropped.

    Values live in numbered slots; the first ones hold the leaves of the arguments.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        closed, self.result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._signature = closed.in_avals
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.inputs = list(range(len(closed.jaxpr.invars)))
        self._slots = iter(range(len(self.inputs), 2**62))
        self.outputs = self._inline(closed, self.inputs)
        live, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if step.equation.effects or live.intersection(step.outputs):
                live.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        slots = dict(zip(closed.jaxpr.invars, inputs))
        slots.update(zip(closed.jaxpr.constvars, map(self._constant, closed.consts)))

        def slot(var: Any) -> int:
            return self._constant(var) if isinstance(var, Literal) else slots[var]

        for equation in closed.jaxpr.eqns:
            arguments = [slot(var) for var in equation.invars]
            if equation.primitive.name == "jit":
                results = self._inline(equation.params["jaxpr"], arguments)
            else:
                results = [next(self._slots) for _ in equation.outvars]
                self.steps.append(Step(equation, arguments, results))
            slots.update(zip(equation.outvars, results))
        return [slot(var) for var in closed.jaxpr.outvars]

    def _constant(self, value: Any) -> int:
        slot = next(self._slots)
        self.constants[slot] = value
        return slot

    def values(self, leaves: Sequence[Any]) -> dict[int, Any]:
        """The slots that are filled before any step has run."""
        constants = {slot: _as_array(value) for slot, value in self.constants.items()}
        return constants | dict(zip(self.inputs, leaves))

    def spread(self, marks: Any) -> dict[int, int]:
        """Give each slot the bitwise or of the marks on the inputs that it depends on."""
        found = defaultdict(int, zip(self.inputs, jax.tree.leaves(marks), strict=True))
        for step in self.steps:
            mark = functools.reduce(operator.or_, (found[slot] for slot in step.inputs), 0)
            found.update(dict.fromkeys(step.outputs, mark))
        return found

    def tainted(self, flags: Any) -> set[int]:
        """The slots that depend on a flagged input."""
        return {slot for slot, flag in self.spread(flags).items() if flag}

    def result_marks(self, marks: Any) -> Any:
        found = self.spread(marks)
        return self.unflatten([found[slot] for slot in self.outputs])

    def __call__(self, *arguments: Any) -> Any:
        values = self.values(jax.tree.leaves(arguments))
        run_steps(self.steps, values)
        return self.unflatten([values[slot] for slot in self.outputs])

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """Equal for two programs that compute the same thing, whatever functions they came from.

        A program that has closed over a traced value has none.
        """
        return None if is_traced(self.constants) else _hash(self._text)

    @property
    def identity(self) -> str:
        """A fingerprint without memory addresses, to compare between processes."""
        return _hash(re.sub(r"0x[0-9a-f]+", "", self._text))

    @functools.cached_property
    def _text(self) -> str:
        steps = [(step.inputs, step.outputs, _describe(step.equation)) for step in self.steps]
        constants = [(slot, _describe(value)) for slot, value in self.constants.items()]
        result = jax.tree.structure(self.result)
        return repr((self._signature, steps, constants, self.outputs, result))

    @property
    def work(self) -> float:
        """Roughly, the number of scalar operations. That of a loop is unknown."""
        loops = any(step.name in ("scan", "while") for step in self.steps)
        return math.inf if loops else sum(step.work for step in self.steps)

    @property
    def largest_product(self) -> int:
        return max((step.work for step in self.steps if step.name == "dot_general"), default=0)

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def primitives(self) -> set[str]:
        """The names of all its operations, those inside loops and branches too."""
        pending, names = [step.equation for step in self.steps], set()
        while pending:
            equation = pending.pop()
            names.add(equation.primitive.name)
            if equation.primitive.name != "custom_vmap_call":  # It batches in its own way.
                pending += [
                    each for inner in jaxprs_in_params(equation.params) for each in inner.eqns
                ]
        return names


def run_steps(steps: Sequence[Step], values: dict[int, Any]) -> None:
    for step in steps:
        values.update(zip(step.outputs, step.bind(*(values[slot] for slot in step.inputs))))


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def plain_data(value: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _as_array(constant: Any) -> Any:
    if type(constant) is Literal:
        return jnp.asarray(constant.val, getattr(constant.aval, "dtype", None))
    return jnp.asarray(constant)


def _describe(value: Any) -> Any:
    """What decides the meaning of a piece of a jaxpr, as something with a stable `repr`."""
    if isinstance(value, JaxprEqn):
        # A custom derivative's rules are fresh closures on every trace, and no part of its value.
        custom = value.primitive.name.startswith("custom_")
        params = {k: v for k, v in value.params.items() if not custom or _is_value(v)}
        return value.primitive.name, [(name, _describe(params[name])) for name in sorted(params)]
    if isinstance(value, Literal):
        return repr(value.aval), _describe(np.asarray(value.val))
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if hasattr(value, "eqns"):
        return _wiring(value), _describe([*getattr(value, "consts", ()), *value.eqns])
    if is_key(value) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = plain_data(value)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    # The address keeps two callbacks of one name apart.
    return (
        (repr(value), hex(id(value))) if type(value).__name__.endswith("Callback") else repr(value)
    )


def _wiring(jaxpr: Any) -> list[Any]:
    """What feeds what. A jaxpr's printed form says the same, but takes far longer to make."""
    jaxpr, numbers = getattr(jaxpr, "jaxpr", jaxpr), {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _describe(atom)
        return numbers.setdefault(atom, len(numbers)), str(atom.aval)

    inner = [atoms for each in jaxpr.eqns for atoms in (each.invars, each.outvars)]
    groups = (jaxpr.constvars, jaxpr.invars, *inner, jaxpr.outvars)
    return [[name(atom) for atom in atoms] for atoms in groups]


def _is_value(param: Any) -> bool:
    return isinstance(param, int | tuple) or hasattr(param, "eqns")
