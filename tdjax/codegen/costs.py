"""Choosing a layout.

Every layout gives the same results, to rounding. A rough count of cycles picks the fastest.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from tdjax.codegen.grammar import (
    VIEWS,
    Axes,
    Block,
    Equation,
    Loop,
    Shape,
    Variable,
    members,
    union,
)
from tdjax.codegen.layout import Layout, count_groups
from tdjax.codegen.llvm.code import count_registers, registers_for_state
from tdjax.codegen.llvm.indices import vector_axis
from tdjax.codegen.rules.elementwise import ELEMENTARY

Key = TypeVar("Key")

_FIRST_CACHE, _SECOND_CACHE = 40 * 1024, 512 * 1024
_MOST_STATE_BYTES = 16 * 2**20
_MOST_AXES, _SMALL_MATRIX = 6, 48
# Cycles to load and store one vector of a state that does not fit in the registers.
_SPILL = 1.5
# Cycles until a result is ready, where that is much more than the usual 3.
_LATENCY = {"dot_general": 16, "gather": 30, "scatter-add": 20, "div": 12}
_LATENCY |= dict.fromkeys(ELEMENTARY, 70)
# Cycles for one vector, where that is much more than for an addition.
_COSTLY = dict.fromkeys(ELEMENTARY, 14) | {"exp": 9, "pow": 40, "lgamma": 40, "erfc": 30}
_COSTLY |= {"threefry2x32": 50, "div": 3, "sqrt": 4}
_INDEXED = {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}


def choose_layout(loop: Loop, vector_bytes: int) -> Layout:
    """The layout that should be fastest."""
    return CostModel(loop, vector_bytes).best_layout()


def _layouts(loop: Loop, width: int) -> Iterator[Layout]:
    axes = [axis for axis in members(union(loop.result_axes())) if loop.sizes[axis] > 1]
    subsets = [0]
    for axis in sorted(axes, key=loop.sizes.__getitem__)[-_MOST_AXES:]:
        subsets += [each | 1 << axis for each in subsets]
    # Several vectors hide each other's waits. A product of matrices needs the registers for that.
    factors = (each for each in _products(loop.body) if each.dtype.kind == "f")
    matrices = any(len(each.shape) > 1 and each.size > _SMALL_MATRIX for each in factors)
    counts = {max(2, width // 2), width, *([] if matrices else [2 * width, 4 * width])}
    for inner in subsets:
        yield Layout(1, 0, inner)
        for lane_axes in subsets[1:]:
            if lane_axes & inner in (0, lane_axes):
                runs = loop.runs(lane_axes)
                yield from (Layout(lanes, lane_axes, inner) for lanes in counts if lanes < 2 * runs)


def _products(body: Block) -> list[Variable]:
    return [each for eq in body.equations if eq.name == "dot_general" for each in eq.inputs]


class CostModel:
    """The cycles of one step, added up by the set of axes that each equation depends on."""

    def __init__(self, loop: Loop, vector_bytes: int) -> None:
        self._loop, self._varies_over = loop, loop.varies_over()
        self._every_axis = union(loop.result_axes())
        floats = [each.dtype.itemsize for each in loop.body.outputs if each.dtype.kind == "f"]
        self._vector_bytes = vector_bytes
        self.width = vector_bytes // max(floats, default=4)
        self._with_lanes: dict[Axes, float] = defaultdict(float)
        self._without_lanes: dict[Axes, float] = defaultdict(float)
        # What each lane pays for itself, if the second set of axes gives it its own positions.
        self._for_each_lane: dict[tuple[Axes, Axes], float] = defaultdict(float)
        # Elements that are read, by the axes of the reader and of the array, and if it is given.
        self._read: dict[tuple[Axes, Axes, bool], float] = defaultdict(float)
        given, readers = {*loop.constants, *loop.xs}, defaultdict[Variable, Axes](int)
        for equation in loop.body.equations:
            axes = self._varies_over[equation.outputs[0]]
            self._add(equation, axes, 1)
            for each in equation.inputs:
                if each.constant is None:
                    share = 0.15 if equation.name == "cond" else 1
                    size = min(each.size, equation.work) if equation.name in _INDEXED else each.size
                    self._read[axes, self._varies_over[each], each in given] += share * size
                    readers[each] |= axes * (each not in given)
        self._computed = _bytes_by(lambda each: (self._varies_over[each], readers[each]), readers)
        in_place = loop.staying_in_place()
        copied = [each for each in loop.state if each not in in_place]
        self._state = _bytes_by(self._varies_over.__getitem__, copied)
        products = [each for each in loop.body.equations if each.name == "dot_general"]
        self._long_sums = sum(each.work > 8 and not each.outputs[0].shape for each in products)
        self._axes_of_arrays = [self._varies_over[each] for each in copied if each.size > 1]
        self._latency = max(30, _longest_chain(loop.body, loop.state))

    def _add(self, equation: Equation, axes: Axes, repeats: float) -> None:
        name, work, params = equation.name, equation.work, equation.params
        blocks = equation.blocks
        if name == "while" and any(each.name in _INDEXED for each in params["body"].equations):
            self._for_each_lane[axes, axes] += repeats * 1000  # Each lane walks its list alone.
        for block in blocks:
            operands = [self._varies_over.get(each, 0) for each in equation.inputs]
            if name == "cond":
                self._varies_over.update(block.varies_over(operands[1:]))
            elif name == "scan":
                self._varies_over.update(block.varies_when_repeated(operands, params["carry"]))
            share = {"cond": 1 / len(blocks), "while": 4}.get(name) or params["length"]
            for inner in block.equations:
                self._add(inner, axes, repeats * share)
        if blocks or name in VIEWS or name == "reshape" or not work:
            return
        sums = name.startswith(("dot", "reduce")) and work > equation.outputs[0].size
        cycles = _COSTLY.get(name, 0.5 if sums else 0.3)
        arrays = [each.shape for each in (*equation.inputs, *equation.outputs) if each.size]
        row = max(math.prod(shape[vector_axis(shape) :]) for shape in arrays)
        vectors = work / row * -(-row // self.width)
        self._with_lanes[axes] += repeats * cycles * work
        self._without_lanes[axes] += repeats * (0.3 + cycles) * vectors
        if sums and 2 * work > self.width * (results := equation.outputs[0].size):
            self._without_lanes[axes] += repeats * (4 + results) * _adds_across(equation)
        if sums:  # Each run for itself fetches a large matrix, which all lanes would share.
            fetched = sum(
                each.nbytes for each in equation.inputs if each.nbytes > _SECOND_CACHE / 8
            )
            self._without_lanes[axes] += repeats * fetched / 32
        if name in _INDEXED and equation.inputs[0].size > 8:
            dynamic = name.startswith("dynamic")
            positions = equation.inputs[1 + ("update" in name) : None if dynamic else 2]
            variables = [each for each in positions if each.constant is None]
            own = union(self._varies_over.get(each, axes) for each in variables)
            self._for_each_lane[axes, own] += repeats * work * (5 if "scatter" in name else 2)
            self._without_lanes[axes] += repeats * work * (not dynamic)

    def best_layout(self) -> Layout:
        """The lanes are chosen among a few ways to share, and then all ways are tried on them."""

        def cycles(layout: Layout) -> float:
            return self.cycles(layout, self._loop.sizes)

        layouts = sorted(_layouts(self._loop, self.width))
        axes = union(each.inner_axes for each in layouts)
        few = [x for x in layouts if x.inner_axes in (0, x.lane_axes, axes & ~x.lane_axes, axes)]
        promising = {each[:2] for each in sorted(few, key=cycles)[:12]}
        return min((each for each in layouts if each[:2] in promising), key=cycles)

    def cycles(self, layout: Layout, sizes: Shape) -> float:
        """The cycles of one step, for a batch with axes of these `sizes`."""
        loop, (lanes, lane_axes, inner_axes) = self._loop._replace(sizes=sizes), layout
        vectors = max(1, lanes / self.width)
        # Each of these lists has an entry for the shared stage, and one for the inner stage.
        groups = [count_groups(loop, layout, self._every_axis & axes) for axes in (~inner_axes, -1)]
        work, held = [0.0, 0.0], [0, 0]

        def stage(axes: Axes) -> bool:
            return bool(axes & inner_axes)

        for axes, nbytes in self._state.items():
            held[stage(axes)] += nbytes * (lanes if axes & lane_axes else 1)
        if held[1] * groups[1] > _MOST_STATE_BYTES * groups[0]:
            return math.inf
        for axes, cycles in self._without_lanes.items():
            # The 0.4 is for loading what the vectors share.
            wide = self._with_lanes[axes] * (vectors + 0.4)
            work[stage(axes)] += wide if axes & lane_axes else cycles
        for (axes, positions), cycles in self._for_each_lane.items():
            work[stage(axes)] += cycles * lanes * bool(positions & lane_axes)
        for (axes, source, given), size in self._read.items():
            # A wide array that the stage has not just computed comes from the second cache.
            if source & lane_axes and (given or stage(axes) > stage(source)):
                work[stage(axes)] += size * vectors
        for (source, readers), nbytes in self._computed.items():
            if stage(readers) > stage(source):  # It is stored, to be handed over.
                work[0] += nbytes * (lanes if source & lane_axes else 1) / 32
        for each, cycles in [*((x, 4) for x in loop.xs), *((y, 2 * self.width) for y in loop.ys)]:
            if (axes := self._varies_over[each]) & lane_axes:
                work[stage(axes)] += each.size * vectors * cycles
        # A pass needs registers for its sums and step sizes, and for an element of each array.
        arrays = sum(bool(axes & lane_axes) for axes in self._axes_of_arrays)
        needed = vectors * max(self._long_sums + 2, arrays + 1)
        total, crowding = 0.0, 0.2 * (vectors > 2 and needed > count_registers(self._vector_bytes))
        for inner in {False, bool(inner_axes)}:
            slowdown = 1 + 0.6 * (held[inner] > _FIRST_CACHE) + 2 * (held[inner] > _SECOND_CACHE)
            # The processor starts on the next step before this one has ended.
            waits = 0.7 * self._latency * (inner or not inner_axes)
            registers = held[inner] / self._vector_bytes
            spilled = registers * (registers > registers_for_state(self._vector_bytes))
            busy = (slowdown + crowding) * work[inner] + _SPILL * spilled
            total += groups[inner] * (busy**4 + waits**4) ** 0.25  # A smooth maximum.
        return total


def _adds_across(equation: Equation) -> bool:
    """Whether, without lanes, a sum ends by adding up the elements of a vector."""
    if equation.name != "dot_general":
        return len(equation.inputs[0].shape) - 1 in equation.params["axes"]
    summed, (_, right) = equation.params["dimension_numbers"][0], equation.inputs
    last = int(right.size > math.prod(right.shape[axis] for axis in summed[1]))
    return vector_axis(equation.inputs[last].shape) in summed[last]


def _longest_chain(block: Block, state: Iterable[Variable]) -> float:
    """The cycles for which a step waits on its own results, however little it computes."""
    ready: dict[Variable, float] = dict.fromkeys(state, 0)
    for each in block.equations:
        if waits := [ready[operand] for operand in each.inputs if operand in ready]:
            own = _LATENCY.get(each.name, 12 if each.name.startswith(("reduce", "cum")) else 3)
            if each.blocks:
                own = max(_longest_chain(inner, inner.inputs) for inner in each.blocks) / 4
            if each.name in (*VIEWS, "reshape"):
                own = 0
            ready |= dict.fromkeys(each.outputs, max(waits) + own)
    # A single number, such as a running total, is seldom what the next step waits for.
    return max((ready.get(each, 0) for each in block.outputs if each.shape), default=0)


def _bytes_by(key: Callable[[Variable], Key], variables: Iterable[Variable]) -> dict[Key, int]:
    totals: dict[Key, int] = defaultdict(int)
    for each in variables:
        totals[key(each)] += each.nbytes
    return totals
