"""All that a run takes from its seed: the problem, its stream, and the initial weights."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from tdjax.core import random
from tdjax.core.learner import initial_weights
from tdjax.core.problem import Problem, Stream, checked_take
from tdjax.engine.specify.spec import Weights
from tdjax.numerics.precision import dtypes_of, in_dtypes_of, wider
from tdjax.tracing.program import Program

# A stream gives the same steps however it is cut, so any length shows what it computes.
_TRACED_STEPS = 2


class ProblemInstance(NamedTuple):
    seed: UInt32[Array, ""]
    problem: Problem
    stream: Stream
    weights: Float[Array, " feature"] | None


class SeedInputs(NamedTuple):
    """An instance, and the constants that the metrics need of it, such as its true values."""

    instance: ProblemInstance
    constants: list[Array]


class TracedProblem:
    """A problem's programs, which do not depend on the learner.

    Attributes:
        weights: the initial weights, if the user gave the same ones for every seed.
        drawing: from (problem, weights, seed) to an instance.
        item: the shapes of the input of one step.
    """

    def __init__(self, problem: Problem, weights: Weights) -> None:
        self.weights = None
        if weights is not None and not callable(weights):
            self.weights = initial_weights(np.size(weights), weights, problem.dtype)  # pyright: ignore[reportArgumentType]

        def draw(problem: Problem, start: Array | None, seed: Array) -> ProblemInstance:
            drawn = problem.draw(seed)
            if callable(weights):
                start = weights(random.key_for(seed, random.Use.WEIGHTS), (drawn.num_features,))
            elif start is None:
                start = drawn.start_weights(seed)
            if start is not None:
                start = initial_weights(drawn.num_features, start, drawn.dtype)
            stream = drawn.stream(seed)
            if cursor is not None:
                first = in_dtypes_of(jax.tree.map(jnp.asarray, stream.start), cursor)
                stream = eqx.tree_at(lambda stream: stream.start, stream, first)
            return ProblemInstance(seed, drawn, stream, start)

        cursor = None
        while True:  # It is traced again if a step widens the cursor, as from 0 to 0.5.
            self.drawing = Program(draw, problem, self.weights, np.uint32(0))
            self.instance = self.drawing.result
            self.sampling = self.sampling_of(_TRACED_STEPS)
            cursor = self.sampling.result[0]
            if dtypes_of(cursor) == dtypes_of(self.instance.stream.start):
                break
        self.item = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.sampling.result[1]
        )

    def sampling_of(self, steps: int) -> Program[tuple[PyTree, PyTree]]:
        """From (stream, cursor) to the next cursor and the inputs of `steps` steps."""

        def take(stream: Stream, cursor: PyTree) -> tuple[PyTree, PyTree]:
            after, items = checked_take(self.instance.problem, stream, cursor, steps)
            after = jax.tree.map(lambda new, old: jnp.asarray(new, wider(old, new)), after, cursor)
            return after, items

        return Program(take, self.instance.stream, self.instance.stream.start)
