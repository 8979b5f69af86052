"""Setting up the problem of each seed: drawing it, and preparing what its readings need."""

import functools
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.core import random
from tdjax.core.checks import check_range
from tdjax.core.learner import initial_weights
from tdjax.core.problem import Problem
from tdjax.engine.program.batch import SEED, Shape, all_of, only, with_ones
from tdjax.engine.program.traced_process import ProblemInstance, TracedStream
from tdjax.engine.specify.spec import Weights
from tdjax.engine.trace.staged_metrics import StagedMetrics
from tdjax.numerics.keys import is_key
from tdjax.numerics.precision import dtypes_of, in_dtypes_of
from tdjax.tracing.program import Program, replay
from tdjax.tracing.tracers import is_traced

# An instance, and what its readings need of it, such as its true values.
SeedInputs = tuple[ProblemInstance, list[Array]]

_NOTHING = np.zeros(0, np.float32)
_SMALL, _LITTLE_WORK, _FEW_BYTES = 64, 10**5, 2**20


def same_weights(problem: Problem, weights: Weights) -> Array | None:
    """The initial weights, if the user gave the same ones for every seed."""
    if weights is None or callable(weights):
        return None
    return _checked(np.shape(weights)[-1] if np.ndim(weights) else 1, weights, problem.dtype)  # pyright: ignore


def _checked(num_features: int, weights: ArrayLike, dtype: np.dtype) -> Array:
    """A `Horde` may have a row for each prediction, which any other learner refuses itself."""
    if np.shape(weights)[1:] != (num_features,):
        return initial_weights(num_features, weights, dtype)
    check_range("weights", weights)
    return jnp.asarray(weights, dtype)


class TracedProblem:
    """A problem's programs, which depend neither on the learner nor on the problem's numbers.

    Args:
        same, weights: the initial weights of every seed, or the function that draws them.

    Attributes:
        drawing: from (problem, weights, seed) to an instance.
        arguments: the shapes and dtypes of those three.
    """

    def __init__(
        self, problem: Problem, same: Array | None, weights: Callable[..., Array] | None
    ) -> None:
        def draw(problem: Problem, start: Array | None, seed: Array) -> ProblemInstance:
            drawn = problem.draw(seed)
            if weights is not None:
                start = weights(random.key_for(seed, random.Use.WEIGHTS), (drawn.num_features,))
            elif start is None:
                start = drawn.start_weights(seed)
            if start is not None:
                start = _checked(drawn.num_features, start, drawn.dtype)
            stream = drawn.stream(seed)
            if cursor is not None:
                first = in_dtypes_of(jax.tree.map(jnp.asarray, stream.start), cursor)
                stream = eqx.tree_at(lambda stream: stream.start, stream, first)
            return ProblemInstance(seed, drawn, stream, start)

        cursor, self.arguments = None, jax.tree.map(jax.typeof, (problem, same, np.uint32(0)))
        while True:  # It is traced again if a step widens the cursor, as from 0 to 0.5.
            self.drawing = Program(draw, *self.arguments)
            self.instance = self.drawing.result
            assert self.instance.stream
            self.stream = TracedStream(self.instance.problem, self.instance.stream)
            cursor = self.stream.sampling.result[0]
            if dtypes_of(cursor) == dtypes_of(self.instance.stream.start):
                break


class SeedSetup:
    """From (problem, initial weights, seed) to the inputs of a run.

    A large array that no run reads, such as a matrix that only served to find the true values, is
    replaced by an empty one.

    Args:
        problem_axes: for each leaf of the problem, the axes along which the grid changes it.
        read: the places of those leaves of an instance that the process reads.

    Attributes:
        types: the shapes and dtypes of the inputs.
        axes: the batch axes that each input varies over.
        slots: the program's slots that hold inputs, grouped by those axes.
    """

    def __init__(
        self,
        source: TracedProblem,
        staged: StagedMetrics,
        problem_axes: list[int],
        read: set[int],
    ) -> None:
        def set_up(*arguments: PyTree) -> SeedInputs:
            instance = source.drawing(*arguments)
            return instance, staged.prepare(instance)

        program = self.program = Program(set_up, *source.arguments)
        found = program.varies_over((problem_axes, all_of(source.arguments[1], 0), SEED))
        needed = _needed(source, program.result, read)
        self._outputs = [slot if each else None for slot, each in zip(program.outputs, needed)]
        self.axes = program.unflatten([0 if n is None else found[n] for n in self._outputs])
        self.types = self.assemble(dict(zip(program.outputs, jax.tree.leaves(program.result))))
        self.slots: dict[int, tuple[int, ...]] = {}
        for slot in sorted({slot for slot in self._outputs if slot is not None}):
            self.slots[found[slot]] = (*self.slots.get(found[slot], ()), slot)

    @functools.cached_property
    def together(self) -> list[int]:
        """All the slots, if computing them for every run is quicker than compiling them apart."""
        every = sorted(slot for some in self.slots.values() for slot in some)
        own = {id(each) for each in self.program.needed_for(self.slots[max(self.slots)])}
        shared = [each for each in self.program.needed_for(every) if id(each) not in own]
        work = sum(each.work * each.source.params.get("length", 1) for each in shared)
        return every if work < _LITTLE_WORK and self.program.largest_bytes < _FEW_BYTES else []

    def function_for(self, slots: Sequence[int]) -> Callable[..., list[Array]]:
        """From the leaves of the arguments to the values of some slots."""

        def compute(*leaves: ArrayLike) -> list[Array]:
            values = self.program.first_values(leaves)
            replay(self.program.needed_for(slots), values)
            return [values[slot] for slot in slots]

        return compute

    def arrays(
        self, axes: int, shape: Shape, at: Callable[[int, tuple[int, ...]], Sequence[ArrayLike]]
    ) -> dict[int, ArrayLike]:
        """The inputs that vary over exactly these axes of a batch.

        Args:
            at: from the axes and a position in the grid to those inputs, for all seeds at once if
                they vary over the seeds.
        """
        rows = [at(axes, position) for position in np.ndindex(with_ones(shape, axes)[:-1])]
        columns = (stacked(column, only(shape, axes & ~SEED)) for column in zip(*rows))
        return dict(zip(self.slots.get(axes, ()), columns))

    def assemble(self, values: Mapping[int, ArrayLike]) -> SeedInputs:
        leaves = [_NOTHING if slot is None else values[slot] for slot in self._outputs]
        return self.program.unflatten(leaves)


def stacked(arrays: Sequence[ArrayLike], batch: Shape) -> ArrayLike:
    """On the host, which compiles nothing, unless they are traced or are random keys."""
    if not batch:
        return arrays[0]
    joined: Array = (jnp if is_traced(arrays) or is_key(arrays[0]) else np).stack(arrays)  # pyright: ignore
    return joined.reshape(batch + joined.shape[1:])


def _needed(source: TracedProblem, inputs: SeedInputs, read: set[int]) -> list[bool]:
    """For each leaf of the inputs, whether it is small or some program reads it."""
    instance, count = inputs[0], lambda *trees: len(jax.tree.leaves(trees))
    first, sampled = count(instance.seed, instance.problem), range(count(instance.stream))
    read = read | {first + n for n in source.stream.sampling.used_slots() if n in sampled}
    cursor = {id(leaf) for leaf in jax.tree.leaves(instance.stream and instance.stream.start)}
    return [
        place in read or place >= count(instance) or leaf.size <= _SMALL or id(leaf) in cursor
        for place, leaf in enumerate(jax.tree.leaves(inputs))
    ]
