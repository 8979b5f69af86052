"""A traced function as a flat list of equations, which can be inspected and replayed."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.extend.source_info_util import user_context
from jaxtyping import Array, ArrayLike, PyTree

from tdjax import graph
from tdjax.tracing import fingerprint
from tdjax.tracing.tracers import is_traced

Result = TypeVar("Result")


class Equation(NamedTuple):
    """One of JAX's equations, with its inputs and outputs as slots of a `Program`."""

    source: JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.source.primitive.name

    @property
    def work(self) -> int:
        atoms = self.source.invars, self.source.outvars
        inputs, outputs = ([getattr(x.aval, "shape", ()) for x in each] for each in atoms)
        return graph.work(self.name, self.source.params, inputs, outputs)


class Program(Generic[Result]):
    """`function(*arguments)`, traced, with nested `jit` calls inlined and unused equations dropped.

    Values live in numbered slots. The first ones hold the leaves of the arguments.

    Attributes:
        result: what the function returns, with the shape and dtype of each array in its place.
    """

    def __init__(self, function: Callable[..., Result], *arguments: PyTree) -> None:
        # JAX remembers the trace of a function that it has seen, and would miss an edited global.
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
        self.jaxpr, result = trace(*arguments)
        self.result: Result = result
        self.constants: dict[int, ArrayLike] = {}
        self.equations: list[Equation] = []
        self.inputs = list(range(len(self.jaxpr.in_avals)))
        self._slots = itertools.count(len(self.inputs))
        outputs = graph.inline(self.jaxpr, self.inputs, self._constant, self._add)
        self._types, self._holds_tracers = self.jaxpr.in_avals, is_traced(self.constants)
        self._keep(outputs)

    def __call__(self, *arguments: PyTree) -> Result:
        values = self.first_values(jax.tree.leaves(arguments))
        replay(self.equations, values)
        values |= {n: jnp.asarray(self.constants[n]) for n in self.outputs if n in self.constants}
        return self.unflatten([values[slot] for slot in self.outputs])

    def select(self, part: Callable[[Any], PyTree]) -> "Program":
        """The program for a `part` of the result alone. It can be replayed, but has no jaxpr."""
        chosen = copy.copy(self)
        for name in ("jaxpr", "fingerprint", "_description"):
            vars(chosen).pop(name, None)
        chosen.result = part(self.result)
        chosen._keep(jax.tree.leaves(part(self.unflatten(self.outputs))))
        return chosen

    def first_values(self, leaves: Sequence[ArrayLike | None]) -> dict[int, PyTree]:
        """The slots that are filled before any equation has run."""
        return self.constants | dict(zip(self.inputs, leaves))

    def unflatten(self, leaves: Sequence[object]) -> Result:
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def needed_for(self, slots: Iterable[int]) -> list[Equation]:
        """The equations that some slots depend on, and those that have side effects."""
        return graph.needed(self.equations, slots, lambda each: each.source.effects)

    def used_slots(self) -> set[int]:
        return {*self.outputs, *(slot for each in self.equations for slot in each.inputs)}

    def varies_over(self, axes: PyTree[int]) -> dict[int, int]:
        """For each slot, the bitwise or of the sets of `axes` of the inputs that it depends on."""
        return graph.varies_over(self.equations, self.inputs, jax.tree.leaves(axes))

    def result_axes(self, axes: PyTree[int]) -> PyTree[int]:
        found = self.varies_over(axes)
        return self.unflatten([found[slot] for slot in self.outputs])

    def carry_axes(self, constants: PyTree[int], carry: PyTree[int], *rest: PyTree[int]) -> PyTree:
        """For the step of a loop, the axes that its carry has once they have stopped growing."""
        first, count = len(jax.tree.leaves(constants)), len(jax.tree.leaves(carry))
        axes, place = jax.tree.leaves((constants, carry, rest)), slice(first, first + count)
        found = graph.varies_when_repeated(self.equations, self.inputs, self.outputs, axes, place)
        return jax.tree.structure(carry).unflatten([found[slot] for slot in self.inputs[place]])

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """Equal for two programs that compute the same thing, whatever functions they came from.

        A program that has closed over a traced value has none.
        """
        return None if self._holds_tracers else fingerprint.within_process(self._description)

    @property
    def identity(self) -> str:
        """A fingerprint that can be compared between processes."""
        return fingerprint.between_processes(self._description)

    @property
    def work(self) -> float:
        """Roughly, the number of scalar operations. That of a loop is unknown."""
        loops = any(each.name in ("scan", "while") for each in self.equations)
        return math.inf if loops else sum(each.work for each in self.equations)

    @property
    def largest_bytes(self) -> int:
        """The size of the largest array that it computes, outside loops and branches."""
        types = (each.aval for equation in self.equations for each in equation.source.outvars)
        arrays = (each for each in types if isinstance(each, ShapedArray))
        return max((each.size * each.dtype.itemsize for each in arrays), default=0)

    def primitives(self) -> set[str]:
        """The names of all its operations, including those inside loops and branches."""
        return {each.primitive.name for each in self.at_any_depth()}

    def at_any_depth(self) -> Iterator[JaxprEqn]:
        pending = [each.source for each in self.equations]
        while pending:
            yield (source := pending.pop())
            if source.primitive.name != "custom_vmap_call":  # It batches in its own way.
                pending += [
                    each for inner in jaxprs_in_params(source.params) for each in inner.eqns
                ]

    @functools.cached_property
    def _description(self) -> str:
        equations = [(*each[1:], fingerprint.describe(each.source)) for each in self.equations]
        constants = [(slot, fingerprint.describe(value)) for slot, value in self.constants.items()]
        structure = jax.tree.structure(self.result)
        return repr((self._types, equations, constants, self.outputs, structure))

    def _keep(self, outputs: list[int]) -> None:
        """Drop what these do not need, and number the slots anew, so that it leaves no mark."""
        numbers = {slot: slot for slot in self.inputs}

        def renumbered(slots: list[int]) -> list[int]:
            return [numbers.setdefault(slot, len(numbers)) for slot in slots]

        self.equations = [
            Equation(source, renumbered(inputs), renumbered(results))
            for source, inputs, results in self.needed_for(outputs)
        ]
        self.outputs, constants = renumbered(outputs), self.constants
        self.constants = {new: constants[old] for old, new in numbers.items() if old in constants}

    def _add(self, source: JaxprEqn, inputs: list[int]) -> list[int]:
        if source.primitive.name == "jit":
            called = source.params["jaxpr"]
            return graph.inline(called, inputs, self._constant, self._add, source.source_info)
        self.equations.append(Equation(source, inputs, [next(self._slots) for _ in source.outvars]))
        return self.equations[-1].outputs

    def _constant(self, value: ArrayLike, kind: AbstractValue) -> int:
        slot, dtype = next(self._slots), getattr(kind, "dtype", None)
        self.constants[slot] = value if isinstance(value, jax.Array) else np.array(value, dtype)
        return slot


def bind(source: JaxprEqn, *values: ArrayLike) -> list[Array]:
    """Run one of JAX's equations on other values, as if from the line that it came from."""
    with source.ctx.manager, user_context(source.source_info.traceback):
        result = source.primitive.bind(*values, **source.primitive.get_bind_params(source.params))
    return result if source.primitive.multiple_results else [result]


def replay(equations: Sequence[Equation], values: dict[int, PyTree]) -> None:
    """Run some equations, and add their outputs to the `values` of the slots."""
    for equation in equations:
        values.update(
            zip(equation.outputs, bind(equation.source, *(values[n] for n in equation.inputs)))
        )
