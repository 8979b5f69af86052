"""Sums, products of arrays, extremes and running totals."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from tdjax.codegen.grammar import Equation, Shape, Variable
from tdjax.codegen.llvm.arrays import Array, Buffer, elements, unaligned, vector_width
from tdjax.codegen.llvm.indices import (
    Index,
    Indices,
    count_pieces,
    tile_size,
    vector_axis,
    visit,
    visit_tiles,
)
from tdjax.codegen.llvm.totals import SUM, Operation
from tdjax.codegen.llvm.values import Value, maximum, minimum, where
from tdjax.codegen.rules.elementwise import convert
from tdjax.codegen.scope import Rule, Scope

# A processor starts two multiply-adds a cycle and each takes four, so eight sums keep it busy.
_SUMS_AT_ONCE = 8
_MOST_WRITTEN_OUT = 32


def _limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind in "fb":
        return (-math.inf, math.inf) if dtype.kind == "f" else (False, True)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


_OPERATIONS = {
    "sum": SUM,
    "prod": Operation(operator.mul, lambda _: 1),
    "max": Operation(maximum, lambda dtype: _limits(dtype)[0]),
    "min": Operation(minimum, lambda dtype: _limits(dtype)[1]),
    "and": Operation(operator.and_, lambda _: -1),
    "or": Operation(operator.or_, lambda _: 0),
    "xor": Operation(operator.xor, lambda _: 0),
}

Term = Callable[[Indices, Indices], Value]


def _reduce(
    scope: Scope,
    operation: Operation,
    output: Variable,
    over: Shape,
    term: Term,
    operands: Sequence[Array],
    contiguous: bool,
    is_matrix: bool = False,
) -> Array:
    """Combine `term(place, k)` over all k in the shape `over`, for each place in the output.

    Several totals run at once, so that none waits for its own last addition. Without lanes, the
    vectors lie along k if the terms are `contiguous` there, and else along the output. If the
    output `is_matrix`, the terms of a row have a factor in common, and so have those of a column.
    """
    code, dtype, wide = scope.code, output.dtype, any(each.wide for each in operands)
    result, neutral = scope.new(output, wide), code.constant(operation.neutral(dtype), dtype)
    # JAX starts a sum from +0.
    first = code.constant(0, dtype) if operation is SUM else neutral
    if 0 in over:
        return Array.of(first, output.shape)
    width, registers = vector_width(code, dtype, wide), 1
    if wide:
        code.forget_loads()
        registers = -(-code.lanes * dtype.itemsize // code.vector_bytes)
    along = bool(over) and (contiguous or output.size == 1)
    row = output.shape[vector_axis(output.shape) :]
    if along and 2 * over[-1] <= width and math.prod(row) >= width:
        along = False  # Many short sums would leave most of each vector empty.
    output_width, over_width = (1, min(width, over[-1])) if along else (width, 1)
    at_once = max(2, _SUMS_AT_ONCE // registers)
    # The more totals share a pass, the less often what they have in common is loaded.
    most = max(1, code.registers * 3 // 4 // registers) if over_width == 1 else code.registers // 2
    pieces, cost = count_pieces(row, output_width), 1 + sum(x.cost for x in operands)
    if is_matrix:
        pieces = tile_size(pieces, math.isqrt(most))
        rows = tile_size(output.shape[-2], most // pieces)
        tiles = visit_tiles(code, output.shape, output_width, rows, pieces)
    else:
        tiles = visit(code, output.shape, output_width, *[tile_size(pieces, most)] * 2)

    for places in tiles:
        terms = count_pieces(over, over_width)
        parts = max(1, min(at_once // len(places), 4, terms // 3))
        totals = []
        for place in places:
            size = code.lanes if wide else max(over_width, *(index.width for index in place), 1)
            totals.append(
                [code.register(x.spread(size)) for x in [first] + [neutral] * (parts - 1)]
            )
        whole = max(parts, min(_MOST_WRITTEN_OUT, 160 // (cost * len(places))))
        for some in visit(code, over, over_width, whole, parts):
            for number, k in enumerate(some):
                for place, partial in zip(places, totals):
                    value, total = term(place, k), partial[number % parts]
                    if along and k[-1].width < over_width:
                        value = operation.padded(value.spread(k[-1].width), over_width)
                    total.set(operation.combine(total.get(), value))
        results = [operation.in_pairs([each.get() for each in partial]) for partial in totals]
        if over_width > 1:
            operation.store_across(result, places, results)
        else:
            for place, total in zip(places, results):
                result.store(place, total)
    return result


def _merge(rank: int, *groups: tuple[Sequence[int], Indices]) -> Indices:
    """Indices for all axes of an array, from pairs of some axes and their indices."""
    known = {axis: index for axes, indices in groups for axis, index in zip(axes, indices)}
    return tuple(known[axis] for axis in range(rank))


def _others(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def _reduction(operation: Operation, scope: Scope, equation: Equation) -> Sequence[Array]:
    x, axes = scope[equation.inputs[0]], sorted(equation.params["axes"])
    rank, over = len(x.shape), tuple(x.shape[axis] for axis in axes)

    def term(place: Indices, k: Indices) -> Value:
        return x.at(_merge(rank, (_others(rank, axes), place), (axes, k)))

    return [
        _reduce(scope, operation, equation.outputs[0], over, term, [x], x.contiguous_axis in axes)
    ]


def _dot_general(scope: Scope, equation: Equation) -> Sequence[Array]:
    """The output's axes are the batch axes, then the left operand's others, then the right's."""
    operands, (output,) = scope.operands(equation), equation.outputs
    summed, batch = equation.params["dimension_numbers"]
    free = [_others(len(x.shape), [*summed[n], *batch[n]]) for n, x in enumerate(operands)]

    def factor(n: int, place: Indices, k: Indices) -> Value:
        own = place[len(batch[0]) + n * len(free[0]) :]
        indices = _merge(len(operands[n].shape), (batch[n], place), (free[n], own), (summed[n], k))
        return convert(operands[n].at(indices), output.dtype)

    def term(place: Indices, k: Indices) -> Value:
        return factor(0, place, k) * factor(1, place, k)

    over = tuple(operands[0].shape[axis] for axis in summed[0])
    if math.prod(over) == 1:  # There is nothing to add up, so this outer product can stay lazy.
        only, cost = (Index(),) * len(over), 1 + sum(each.cost for each in operands)
        wide, reads = any(each.wide for each in operands), unaligned(*operands)
        return [Array(output.shape, output.dtype, wide, lambda at: term(at, only), reads, cost)]
    rows, columns = (math.prod(x.shape[axis] for axis in own) for x, own in zip(operands, free))
    last = int(columns > 1)  # This operand has the last axis of the output.
    is_matrix = rows > 1 and columns > 1 and len(free[1]) == 1
    contiguous = operands[last].contiguous_axis in summed[last]
    return [_reduce(scope, SUM, output, over, term, operands, contiguous, is_matrix)]


def _extreme(beats: Callable[[Value, Value], Value], scope: Scope, equation: Equation):
    """The place of the first NaN, or else of the first element that no other `beats`."""
    code, x, (axis,) = scope.code, scope[equation.inputs[0]], equation.params["axes"]
    result = scope.new(equation.outputs[0], x.wide)
    for place in elements(code, result.shape, 1, 32):

        def element(k: Index, place: Indices = place) -> Value:
            return x.at((*place[:axis], k, *place[axis:])).spread(result.lanes)

        best = code.register(element(Index()))
        found = code.register(code.constant(0, result.dtype).spread(result.lanes))
        for (k,) in elements(code, (x.shape[axis] - 1,), 1, x.cost + 16):
            new, old = element(k.plus(1)), best.get()
            better = beats(new, old) | (new.differs(new) & old.equals(old))
            best.set(where(better, new, old))
            found.set(where(better, k.plus(1).value(code).cast(result.dtype), found.get()))
        result.store(place, found.get())
    return [result]


def _running(operation: Operation, scope: Scope, equation: Equation) -> Sequence[Array]:
    code, x, axis = scope.code, scope[equation.inputs[0]], equation.params["axis"]
    result: Buffer = scope.new(equation.outputs[0], x.wide)
    neutral = code.constant(operation.neutral(x.dtype), x.dtype)
    for place in elements(code, x.shape[:axis] + x.shape[axis + 1 :], 1, 128):
        total = code.register(neutral.spread(result.lanes))
        for (k,) in elements(code, (x.shape[axis],), 1, x.cost + 8):
            k = k.times(-1).plus(x.shape[axis] - 1) if equation.params["reverse"] else k
            indices = (*place[:axis], k, *place[axis:])
            total.set(operation.combine(total.get(), x.at(indices)))
            result.store(indices, total.get())
    return [result]


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "argmax": functools.partial(_extreme, operator.gt),
    "argmin": functools.partial(_extreme, operator.lt),
    **{f"reduce_{name}": functools.partial(_reduction, each) for name, each in _OPERATIONS.items()},
    **{
        f"cum{name}": functools.partial(_running, _OPERATIONS[name])
        for name in ("sum", "prod", "max", "min")
    },
}
