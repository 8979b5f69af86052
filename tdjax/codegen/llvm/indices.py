"""Positions along an axis, and the loops that visit every position of a shape."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tdjax.codegen.grammar import Shape
from tdjax.codegen.llvm.code import Code
from tdjax.codegen.llvm.values import INDEX, Value


class Index(NamedTuple):
    """The `width` positions constant + variable + (0, stride, 2 stride, …).

    Keeping this form, instead of computing the sum, shows where a whole vector lies side by side
    in memory. The variable may be a vector itself, when each lane has a position of its own.
    """

    constant: int = 0
    variable: Value | None = None
    stride: int = 0
    width: int = 1

    @classmethod
    def at(cls, variable: Value) -> "Index":
        return cls(0, variable, 0, variable.width)

    def plus(self, other: "Index | int") -> "Index":
        if not isinstance(other, Index):
            return self._replace(constant=self.constant + int(other))
        mine, theirs = self.variable, other.variable
        variable = mine + theirs if mine and theirs else mine or theirs
        stride, width = self.stride + other.stride, max(self.width, other.width)
        return Index(self.constant + other.constant, variable, stride, width)

    def times(self, factor: int) -> "Index":
        factor = int(factor)
        variable = self.variable * factor if self.variable and factor != 1 else self.variable
        return Index(self.constant * factor, variable, self.stride * factor, self.width)

    def value(self, code: Code) -> Value:
        total = code.constant(self.constant, INDEX)
        if self.variable:
            total = self.variable + total if self.constant else self.variable
        return total + code.ramp(self.width, self.stride) if self.stride else total


Indices = tuple[Index, ...]


def flat(indices: Indices, shape: Shape) -> Index:
    """The position in memory, where the last axis varies fastest."""
    total = Index()
    for axis, index in enumerate(indices):
        total = total.plus(index.times(math.prod(shape[axis + 1 :])))
    return total


def count_pieces(shape: Shape, width: int) -> int:
    """How many loads of `width` elements along its `vector_axis` cover a shape."""
    *others, last = shape[: vector_axis(shape) + 1] or (1,)
    return math.prod(others) * -(-last // width)


def vector_axis(shape: Shape) -> int:
    """The last axis, not counting those of size 1 at the end."""
    return max((axis for axis, size in enumerate(shape) if size != 1), default=len(shape) - 1)


def visit(code: Code, shape: Shape, width: int, whole: int, tile: int) -> Iterator[list[Indices]]:
    """Write the loops that cover `shape`, and yield inside them the indices to write code for.

    An index into the `vector_axis` covers up to `width` elements. If `whole` indices cover the
    shape, no loop is written and they all come at once. Otherwise they come `tile` at a time.
    """
    if 0 in shape:
        return
    if vector_axis(shape) < len(shape) - 1:
        for some in visit(code, shape[:-1], width, whole, tile):
            yield [(*rest, Index()) for rest in some]
    elif count_pieces(shape, width) <= whole:
        yield _every_index(shape, width)
    elif len(shape) > 1 and shape[0] == 1:
        for some in visit(code, shape[1:], width, whole, tile):
            yield [(Index(), *rest) for rest in some]
    elif len(shape) > 1:
        with code.loop(shape[0]) as row:
            for some in visit(code, shape[1:], width, whole, tile):
                yield [(Index.at(row), *rest) for rest in some]
    else:
        size, span = math.prod(shape), tile * width
        looped = size // span * span if size >= 2 * span else 0
        if looped:
            with code.loop(looped, span) as first:
                yield [(each.plus(Index.at(first)),) for (each,) in _every_index((span,), width)]
        for start in range(looped, size, span):
            rest = _every_index((min(span, size - start),), width)
            yield [(each.plus(start),) for (each,) in rest]


def visit_tiles(
    code: Code, shape: Shape, width: int, rows: int, pieces: int
) -> Iterator[list[Indices]]:
    """`visit`, with a tile that spans `rows` of the last axis but one, and `pieces` of the last."""
    for ((*leading,),) in visit(code, shape[:-2], 1, 1, 1):
        for columns in visit(code, shape[-1:], width, pieces, pieces):
            for some in visit(code, shape[-2:-1], 1, rows, rows):
                yield [(*leading, *row, *column) for row in some for column in columns]


def tile_size(count: int, most: int) -> int:
    """The size, at most `most`, of the fewest nearly equal parts of `count`."""
    return -(-count // -(-count // most))


def _every_index(shape: Shape, width: int) -> list[Indices]:
    if not shape:
        return [()]
    if len(shape) > 1:
        rest = _every_index(shape[1:], width)
        return [(Index(row), *indices) for row in range(shape[0]) for indices in rest]
    total = math.prod(shape)
    widths = ((start, min(width, total - start)) for start in range(0, total, width))
    return [(Index(start, None, int(size > 1), size),) for start, size in widths]
