"""A traced function as a flat list of equations, which can be inspected and replayed."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, ArrayLike, PyTree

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
        """Roughly, the number of scalar operations."""
        first, result = _first_shape(self.source.invars), _first_shape(self.source.outvars)
        if self.name == "dot_general":
            summed = self.source.params["dimension_numbers"][0][0]
            return math.prod(result) * math.prod(first[axis] for axis in summed)
        return math.prod(first if self.name.startswith(("reduce", "arg")) else result)

    def bind(self, *values: ArrayLike) -> list[Array]:
        primitive = self.source.primitive
        with self.source.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(self.source.params))
        return result if primitive.multiple_results else [result]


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
        self.constants: dict[int, ArrayLike | Literal] = {}
        self.equations: list[Equation] = []
        self.inputs = list(range(len(self.jaxpr.in_avals)))
        self._slots = iter(range(len(self.inputs), 2**62))
        self.outputs = self._inline(self.jaxpr, self.inputs)
        self.equations = self.needed_for(self.outputs)

    def __call__(self, *arguments: PyTree) -> Result:
        values = self.first_values(jax.tree.leaves(arguments))
        replay(self.equations, values)
        return self.unflatten([values[slot] for slot in self.outputs])

    def first_values(self, leaves: Sequence[ArrayLike | None]) -> dict[int, PyTree]:
        """The slots that are filled before any equation has run."""
        constants = {slot: _as_array(value) for slot, value in self.constants.items()}
        return constants | dict(zip(self.inputs, leaves))

    def unflatten(self, leaves: Sequence[object]) -> Result:
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def needed_for(self, slots: Iterable[int]) -> list[Equation]:
        """The equations that some slots depend on, and those that have side effects."""
        live, kept = set(slots), []
        for equation in reversed(self.equations):
            if equation.source.effects or live.intersection(equation.outputs):
                live.update(equation.inputs)
                kept.append(equation)
        return kept[::-1]

    def used_slots(self) -> set[int]:
        return {*self.outputs, *(slot for each in self.equations for slot in each.inputs)}

    def varies_over(self, axes: PyTree[int]) -> dict[int, int]:
        """For each slot, the bitwise or of the sets of `axes` of the inputs that it depends on."""
        found = defaultdict(int, zip(self.inputs, jax.tree.leaves(axes), strict=True))
        for equation in self.equations:
            together = functools.reduce(operator.or_, (found[slot] for slot in equation.inputs), 0)
            found.update(dict.fromkeys(equation.outputs, together))
        return found

    def result_axes(self, axes: PyTree[int]) -> PyTree[int]:
        found = self.varies_over(axes)
        return self.unflatten([found[slot] for slot in self.outputs])

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """Equal for two programs that compute the same thing, whatever functions they came from.

        A program that has closed over a traced value has none.
        """
        return None if is_traced(self.constants) else fingerprint.within_process(self._description)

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
        return repr((self.jaxpr.in_avals, equations, constants, self.outputs, structure))

    def _inline(self, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        slots = dict(zip(closed.jaxpr.invars, inputs))
        slots.update(zip(closed.jaxpr.constvars, map(self._constant, closed.consts)))

        def slot_of(atom: object) -> int:
            return self._constant(atom) if isinstance(atom, Literal) else slots[atom]  # pyright: ignore[reportArgumentType]

        for source in closed.jaxpr.eqns:
            arguments = [slot_of(atom) for atom in source.invars]
            if source.primitive.name == "jit":
                results = self._inline(source.params["jaxpr"], arguments)
            else:
                results = [next(self._slots) for _ in source.outvars]
                self.equations.append(Equation(source, arguments, results))
            slots.update(zip(source.outvars, results))
        return [slot_of(atom) for atom in closed.jaxpr.outvars]

    def _constant(self, value: ArrayLike | Literal) -> int:
        slot = next(self._slots)
        self.constants[slot] = value
        return slot


def replay(equations: Sequence[Equation], values: dict[int, PyTree]) -> None:
    """Run some equations, and add their outputs to the `values` of the slots."""
    for equation in equations:
        values.update(zip(equation.outputs, equation.bind(*(values[n] for n in equation.inputs))))


def _first_shape(atoms: Sequence[Var | Literal]) -> tuple[int, ...]:
    return getattr(atoms[0].aval, "shape", ()) if atoms else ()


def _as_array(constant: ArrayLike | Literal) -> ArrayLike:
    if isinstance(constant, Literal):
        return jnp.asarray(constant.val, getattr(constant.aval, "dtype", None))
    return jnp.asarray(constant)
