"""Arrays as the generator sees them: recipes for an element, and buffers in memory.

An array is *wide* if it differs between the lanes. Each of its elements is then a vector, with one
run in each lane. Any other array is vectorised along its last axis instead.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tdjax.codegen.grammar import Shape, Variable
from tdjax.codegen.llvm.code import Code
from tdjax.codegen.llvm.indices import Index, Indices, flat, vector_axis, visit
from tdjax.codegen.llvm.values import BOOL, Value, llvm_type, name_suffix, where

# An array can live in registers only if no loop indexes it, so short loops are written out.
_MOST_WRITTEN_OUT = 32
_MOST_INSTRUCTIONS = 256
# Up to these sizes, loading everything and picking from it is faster than a gather.
_LARGEST_STRIDE = 8
_FEW_ELEMENTS = 8
# The length of a buffer over memory whose real length is known only at run time.
ANY_SIZE = 2**40


class Read(NamedTuple):
    """An array reads a buffer's `memory`. It is `aligned` if element i needs element i alone."""

    memory: object
    aligned: bool


class Array:
    """A lazy array: `at(indices)` writes the code for one element and returns its value.

    So a chain of elementwise operations becomes one loop, with nothing stored in between.

    Attributes:
        reads: the buffers that must not change while this array is still needed.
        cost: about how many instructions `at` computes. A view of a buffer costs 0.
        contiguous_axis: the axis along which neighbours probably lie side by side in memory.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        wide: bool,
        at: Callable[[Indices], Value],
        reads: frozenset[Read] = frozenset(),
        cost: int = 0,
    ) -> None:
        self.shape, self.dtype, self.wide = tuple(shape), dtype, wide
        self.at, self.reads, self.cost = at, reads, cost
        self.contiguous_axis = vector_axis(self.shape)

    @classmethod
    def of(cls, value: Value, shape: Shape = ()) -> "Array":
        """The array whose every element is `value`."""
        return cls(shape, value.dtype, value.width > 1, lambda _: value)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def uses(self, buffer: "Buffer") -> bool:
        return any(read.memory is buffer.memory for read in self.reads)

    def view(
        self, shape: Shape, source: Callable[[Indices], Iterable[Index]], aligned: bool = False
    ) -> "Array":
        """The array whose element at some indices is this one's at `source(indices)`."""

        def at(indices: Indices) -> Value:
            return self.at(tuple(source(indices)))

        reads = self.reads if aligned else unaligned(self)
        return Array(shape, self.dtype, self.wide, at, reads, self.cost)

    def broadcast(self, shape: Shape, axes: Iterable[int]) -> "Array":
        """Axis i becomes `axes[i]` of the result, and the other axes repeat the elements."""
        places = list(axes)
        if self.shape == tuple(shape) and places == sorted(places):
            return self

        def source(indices: Indices) -> Iterable[Index]:
            return (indices[to] if size > 1 else Index() for to, size in zip(places, self.shape))

        return self.view(shape, source, self.size == math.prod(shape) and places == sorted(places))

    def row(self, index: Index) -> "Array":
        return self.view(self.shape[1:], lambda indices: (index, *indices))


def unaligned(*arrays: Array) -> frozenset[Read]:
    return frozenset(Read(read.memory, False) for array in arrays for read in array.reads)


def vector_width(code: Code, dtype: np.dtype, wide: bool) -> int:
    """How many neighbouring elements one instruction handles."""
    return 1 if wide else code.vector_bytes // max(dtype.itemsize, 4)


def elements(code: Code, shape: Shape, width: int, cost: int) -> Iterator[Indices]:
    """Visit every element, with the loops written out as far as the `cost` of one allows."""
    whole = min(_MOST_WRITTEN_OUT, max(1, _MOST_INSTRUCTIONS // (cost + 1)))
    for some in visit(code, shape, width, whole, min(whole, 4)):
        yield from some


class Buffer(Array):
    """An array in memory, in row-major order. The lanes of a wide element lie side by side."""

    def __init__(
        self, code: Code, shape: Shape, dtype: np.dtype, wide: bool, pointer: str | None = None
    ) -> None:
        self.memory = object()
        super().__init__(shape, dtype, wide, self._load, frozenset([Read(self.memory, True)]))
        self.code, self.lanes, self._mask = code, code.lanes if wide else 1, code.mask
        self.nbytes = self.size * self.lanes * dtype.itemsize
        # The lanes read such a vector one number at a time. If it were on the stack, LLVM would
        # give each of those numbers a register, and so push the state out of them.
        read_by_lanes = code.lanes > 1 and not wide and dtype.kind == "f" and self.size > 8
        self.pointer = pointer or code.allocate(self.nbytes, on_stack=not read_by_lanes)
        # A boolean takes one bit in a register, and a byte in memory.
        self._stored = np.dtype(np.uint8) if dtype == BOOL else dtype

    @classmethod
    def copy_of(cls, code: Code, array: Array, wide: bool = False) -> "Buffer":
        return cls(code, array.shape, array.dtype, wide or array.wide).fill(array)

    def reshaped(self, shape: Shape) -> "Buffer":
        same = copy.copy(self)
        same.shape, same.at, same.contiguous_axis = tuple(shape), same._load, vector_axis(shape)
        return same

    def part(self, row: Value, shape: Shape | None = None) -> "Buffer":
        """A row as a buffer of its own, for a caller that does not use the whole meanwhile."""
        shape = self.shape[1:] if shape is None else shape
        row_bytes = math.prod(shape) * self.lanes * self.dtype.itemsize
        pointer = self.code.offset(self.pointer, row * row_bytes)
        return Buffer(self.code, shape, self.dtype, self.wide, pointer)

    def fill(self, source: Array, corner: Indices | None = None) -> "Buffer":
        """Store `source` here, starting at `corner` if it is smaller."""
        own_positions = any(index.width > 1 for index in corner or ())
        if self.wide and source.size > 4:
            self.code.forget_loads()
        width = vector_width(self.code, self.dtype, self.wide or own_positions)
        for indices in elements(self.code, source.shape, width, source.cost + 8 * own_positions):
            target = tuple(map(Index.plus, indices, corner)) if corner else indices
            self.store(target, source.at(indices))
        return self

    def store(self, indices: Indices, value: Value) -> None:
        code, position = self.code, flat(indices, self.shape)
        if code.mask is not None and code.mask is not self._mask:
            value = where(code.mask, value, self._load(indices))
        value = value.cast(self._stored).spread(max(self.lanes, position.width))
        if self._is_contiguous(position):
            code.do(f"store {value.typed}, ptr {self._address(position)}, align 1")
        elif self.wide and self.size <= _FEW_ELEMENTS:
            for place in range(self.size):
                old = self._load_contiguous(Index(place))
                new = where(position.value(code).equals(place), value, old)
                code.do(f"store {new.typed}, ptr {self._address(Index(place))}, align 1")
        else:
            name, arguments = self._masked("scatter", position)
            code.do(code.call(name, "void", (value.type, value.text), *arguments))

    def _load(self, indices: Indices) -> Value:
        code, position = self.code, flat(indices, self.shape)
        stride, width = position.stride, max(self.lanes, position.width)
        if self._is_contiguous(position):
            value = self._load_contiguous(position)
        elif 1 < stride <= _LARGEST_STRIDE and not (
            position.variable and position.variable.width > 1
        ):
            span = self._load_contiguous(position._replace(width=(width - 1) * stride + 1))
            value = span.shuffle(range(0, span.width, stride))
        elif self.size <= _FEW_ELEMENTS:
            value = self._load_contiguous(Index())
            for place in range(1, self.size):
                here = position.value(code).equals(place)
                value = where(here, self._load_contiguous(Index(place)), value)
        else:
            name, arguments = self._masked("gather", position)
            kind = llvm_type(self._stored, width)
            gather = code.call(name, kind, *arguments, (kind, "poison"))
            value = Value(code, code.assign(gather), self._stored, width)
        return value.cast(self.dtype)

    def _is_contiguous(self, position: Index) -> bool:
        own_positions = position.variable is not None and position.variable.width > 1
        return position.width == 1 or (position.stride == 1 and not own_positions)

    def _load_contiguous(self, position: Index) -> Value:
        width = max(self.lanes, position.width)
        load = f"load {llvm_type(self._stored, width)}, ptr {self._address(position)}, align 1"
        return Value(self.code, self.code.load(load), self._stored, width)

    def _address(self, position: Index) -> str:
        pointer, element_bytes = self.pointer, self.lanes * self.dtype.itemsize
        if position.variable:
            pointer = self.code.offset(pointer, position.variable * element_bytes)
        return self.code.offset(pointer, position.constant * element_bytes)

    def _places(self, position: Index) -> Value:
        places = position.value(self.code)
        return places * self.lanes + self.code.ramp(self.lanes) if self.wide else places

    def _masked(self, verb: str, position: Index) -> tuple[str, list[tuple[str, str]]]:
        """The name of LLVM's gather or scatter, and its arguments for these positions."""
        code, width, places = self.code, max(self.lanes, position.width), self._places(position)
        element = llvm_type(self._stored)
        pointers = code.compute(
            f"getelementptr {element}, ptr {self.pointer}, {places.spread(width).typed}"
        )
        name = f"llvm.masked.{verb}.{name_suffix(self._stored, width)}.v{width}p0"
        every_lane = (f"<{width} x i1>", "splat (i1 true)")
        return name, [(f"<{width} x ptr>", pointers), ("i32", str(self.dtype.itemsize)), every_lane]


class BufferOfRuns(Buffer):
    """A wide array in the caller's layout, where each lane's elements start at its own place."""

    def __init__(self, code: Code, like: Variable, pointer: str, starts: Value) -> None:
        super().__init__(code, like.shape, like.dtype, True, pointer)
        self._starts = starts

    def _is_contiguous(self, position: Index) -> bool:
        return False

    def _places(self, position: Index) -> Value:
        return self._starts + position.value(self.code)
