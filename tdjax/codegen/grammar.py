"""The small language that the generator reads. `printer.py` shows a program in this notation.

    loop     ::= block, applied to (constants, carry, one row of xs) to give (carry, one row of ys)
    block    ::= { variable* . equation* -> variable* }
    equation ::= variable* = name[parameter*] variable*
    variable ::= an array of fixed shape and dtype, which is assigned once or is a constant

It is a jaxpr with less in it. There are no calls, a `name` is always a key of `rules.RULES`, and
only `cond`, `while`, `scan` and the `pass` of `fusion.py` have blocks among their parameters. A
random key is a `uint64`.

A loop describes one run, and is applied to a batch of runs that has any number of axes. A set of
those axes is an integer, in which bit i stands for axis i.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.extend.source_info_util import SourceInfo

from tdjax import graph
from tdjax.graph import Axes, Shape, union

# These only give another view of an array, and compute nothing.
VIEWS = {"broadcast_in_dim", "squeeze", "slice", "transpose", "rev", "iota"}
_FEWEST_TO_STAY = 1024


class Unsupported(Exception):
    """No code can be generated. The message completes a sentence that ends in "because"."""

    def __init__(self, message: str, source: SourceInfo | None = None) -> None:
        super().__init__(message)
        self.source = source


@dataclass(eq=False)
class Variable:
    shape: Shape
    dtype: np.dtype
    constant: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


@dataclass(eq=False)
class Equation:
    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    params: Mapping[str, Any] = field(default_factory=dict)
    source: SourceInfo | None = None  # The Python call that it comes from.

    @property
    def blocks(self) -> list["Block"]:
        own = [each for each in self.params.values() if isinstance(each, Block)]
        return self.params.get("branches", own)

    @property
    def work(self) -> int:
        inputs, outputs = ([x.shape for x in each] for each in (self.inputs, self.outputs))
        return graph.work(self.name, self.params, inputs, outputs)

    @property
    def is_outer_product(self) -> bool:
        """A large one is quicker to compute again than to store and load."""
        size = self.outputs[0].size
        is_product = self.name in ("mul", "dot_general") and self.work == size
        return is_product and all(2 * each.size <= size for each in self.inputs)


class Summed(NamedTuple):
    """A sum over an array of this `shape`, or over its product with a factor that fits into it.

    Attributes:
        places: for each operand, the axes of the shape that its own axes lie along.
        kept: the axis that is left in the result, if there is one.
    """

    shape: Shape
    places: list[list[int]]
    kept: int | None


def summed_over(equation: Equation) -> Summed | None:
    """None, unless the equation is such a sum, of floats, with at most one axis left."""
    (output, *_), inputs = equation.outputs, equation.inputs
    if equation.name not in ("reduce_sum", "dot_general") or output.dtype.kind != "f":
        return None
    whole = max(range(len(inputs)), key=lambda n: len(inputs[n].shape))
    shape = inputs[whole].shape
    places, summed = [list(range(len(shape))) for _ in inputs], equation.params.get("axes", ())
    if equation.name == "dot_general":
        contracted, batch = equation.params["dimension_numbers"]
        pairs = sorted(zip(*([*contracted[n], *batch[n]] for n in (1 - whole, whole))))
        places[1 - whole], summed = [axis for _, axis in pairs], contracted[whole]
    left = [axis for axis in range(len(shape)) if axis not in summed]
    fits = all(
        (len(x.shape), x.dtype) == (len(own), output.dtype) for x, own in zip(inputs, places)
    )
    is_sum = fits and len(left) <= 1 and equation.work > output.size
    return Summed(shape, places, left[0] if left else None) if is_sum else None


class Block(NamedTuple):
    inputs: list[Variable]
    equations: list[Equation]
    outputs: list[Variable]

    def largest_operation(self) -> int:
        """The most `work` in one equation that computes anything, at any depth."""
        sizes = (
            max(inner.largest_operation() for inner in each.blocks) if each.blocks else each.work
            for each in self.equations
            if each.name not in (*VIEWS, "reshape")
        )
        return max(sizes, default=0)

    def varies_over(self, axes: Sequence[Axes]) -> dict[Variable, Axes]:
        """The batch axes of every variable, given those of the inputs."""
        return graph.varies_over(self.equations, self.inputs, axes)

    def varies_when_repeated(self, axes: Sequence[Axes], carry: slice) -> dict[Variable, Axes]:
        """The same, when the first outputs return as the inputs `carry`, step after step."""
        return graph.varies_when_repeated(self.equations, self.inputs, self.outputs, axes, carry)


def block_of(equations: list[Equation], outputs: list[Variable]) -> Block:
    """Its inputs are whatever it reads and does not compute."""
    computed = {output for equation in equations for output in equation.outputs}
    read = dict.fromkeys([*(each for equation in equations for each in equation.inputs), *outputs])
    inputs = [each for each in read if each not in computed and each.constant is None]
    return Block(inputs, equations, outputs)


class Loop(NamedTuple):
    """A block that is repeated over time, for every run of a batch.

    Attributes:
        body: its inputs are the constants, the carry and the xs, and its outputs the carry and ys.
        carry: the place of the carry among the inputs.
        sizes: the length of each batch axis.
        axes: the batch axes of each input. In memory they come first, the highest one outermost.
        start_axes: the batch axes of the row of the xs at which a run starts.
    """

    body: Block
    carry: slice
    sizes: Shape
    axes: tuple[Axes, ...]
    start_axes: Axes

    @property
    def constants(self) -> list[Variable]:
        return self.body.inputs[: self.carry.start]

    @property
    def state(self) -> list[Variable]:
        return self.body.inputs[self.carry]

    @property
    def xs(self) -> list[Variable]:
        return self.body.inputs[self.carry.stop :]

    @property
    def ys(self) -> list[Variable]:
        return self.body.outputs[len(self.state) :]

    def varies_over(self) -> dict[Variable, Axes]:
        rows = [axes | self.start_axes for axes in self.axes[self.carry.stop :]]
        return self.body.varies_when_repeated([*self.axes[: self.carry.stop], *rows], self.carry)

    def result_axes(self) -> list[Axes]:
        found = self.varies_over()
        return [found[each] for each in (*self.state, *self.ys)]

    def staying_in_place(self) -> list[Variable]:
        """The large arrays of the carry that a step touches only here and there.

        They stay in the caller's memory, since copying one would cost more than many steps do.
        That needs each run to have its own, unless it never changes.
        """
        varies_over, every = self.varies_over(), union(self.result_axes())
        fewest = max(_FEWEST_TO_STAY, 2 * self.body.largest_operation())
        return [
            each
            for each, after, given in zip(self.state, self.body.outputs, self.axes[self.carry])
            if each.size >= fewest
            and given == varies_over[each]
            and (given == every or after is each)
        ]

    def batch_shape(self, axes: Axes) -> Shape:
        return tuple(self.sizes[axis] for axis in members(axes))

    def runs(self, axes: Axes) -> int:
        return _count_runs(self.sizes, axes)


@functools.lru_cache(maxsize=4096)
def _count_runs(sizes: Shape, axes: Axes) -> int:
    return math.prod(sizes[axis] for axis in members(axes))


def members(axes: Axes) -> list[int]:
    """The axes in a set, from the outermost to the innermost."""
    return [axis for axis in reversed(range(axes.bit_length())) if axes >> axis & 1]
