"""One pass over a vector or a matrix, which takes several sums and stores several new arrays.

A matrix is taken a few rows at a time. What belongs to those rows stays in registers, and the
totals of the columns are brought up to date once for all of them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from tdjax.codegen.grammar import Equation, Shape, Variable, summed_over
from tdjax.codegen.llvm.arrays import Array, Buffer, vector_width
from tdjax.codegen.llvm.code import Code, Register
from tdjax.codegen.llvm.indices import Index, Indices, count_pieces, tile_size, visit
from tdjax.codegen.llvm.totals import SUM
from tdjax.codegen.rules import elementwise
from tdjax.codegen.scope import Rule, Scope

_SUMS_AT_ONCE, _MOST_WRITTEN_OUT, _MOST_ROWS, _MOST_IN_A_ROW = 8, 32, 8, 12
_MOST_INSTRUCTIONS = 4000  # LLVM takes seconds over a longer stretch of code.


class _Sum(NamedTuple):
    """The `terms` have the shape of the pass, and the result has its axis `kept`, or none."""

    terms: Array
    kept: int | None
    result: Buffer


def _pass(scope: Scope, equation: Equation) -> Sequence[Array]:
    shape, body = equation.params["shape"], equation.params["body"]
    arrays, sums = dict(zip(body.inputs, scope.operands(equation))), dict[Variable, _Sum]()
    for each in body.equations:
        (output,), operands = each.outputs, [arrays.get(x) or scope[x] for x in each.inputs]
        if not (summed := summed_over(each)):
            arrays[output] = elementwise.apply(each, operands)
            continue
        terms, *factor = (x.broadcast(shape, axes) for x, axes in zip(operands, summed.places))
        if factor:
            product = Equation("mul", [], [Variable(shape, output.dtype)])
            terms = elementwise.apply(product, [terms, *factor])
        sums[output] = _Sum(terms, summed.kept, scope.new(output, terms.wide))
    stored = {each: arrays[each] for each in equation.outputs if each not in sums}
    buffers = scope.places(stored, equation, [each.terms for each in sums.values()])
    moves = [(stored[each], buffers[each]) for each in stored]
    _Pass(scope.code, *_without_unit_axis(shape, [*sums.values()], moves)).write()
    return [sums[each].result if each in sums else buffers[each] for each in equation.outputs]


def _without_unit_axis(
    shape: Shape, sums: list[_Sum], stores: list[tuple[Array, Buffer]]
) -> tuple[Shape, list[_Sum], list[tuple[Array, Buffer]]]:
    """A matrix of one row or one column is a vector."""
    if len(shape) == 1 or 1 not in shape:
        return shape, sums, stores

    def vector(array: Array) -> Array:
        return array.view((array.size,), lambda at: (at[0] if n > 1 else Index() for n in shape))

    totals = [_Sum(vector(each.terms), None, each.result.reshaped(())) for each in sums]
    return (max(shape),), totals, [(vector(x), to.reshaped((x.size,))) for x, to in stores]


class _Pass:
    def __init__(
        self, code: Code, shape: Shape, sums: list[_Sum], stores: list[tuple[Array, Buffer]]
    ) -> None:
        self._code, self._shape, self._stores = code, shape, stores
        self._arrays = [*(each.terms for each in sums), *(array for array, _ in stores)]
        self._wide = any(each.wide for each in self._arrays)
        self._width = min(
            shape[-1], *(vector_width(code, x.dtype, self._wide) for x in self._arrays)
        )
        self._totals, self._of_rows, self._of_columns = (
            [each for each in sums if each.kept == kept] for kept in (None, 0, 1)
        )
        self._pieces = count_pieces(shape[-1:], self._width)
        self._cost = sum(1 + each.cost for each in self._arrays)
        # How many registers one value takes.
        nbytes = code.lanes * self._arrays[0].dtype.itemsize
        self._registers = -(-nbytes // code.vector_bytes) if self._wide else 1

    def write(self) -> None:
        code, count = self._code, self._shape[0] if len(self._shape) > 1 else 1
        # Each array takes about one register for each row, and one for the column.
        fitting = (code.registers - 4) // (self._registers * len(self._arrays)) - 1
        # Short rows are written out, so that what belongs to the columns stays in registers too.
        most = _MOST_INSTRUCTIONS // self._cost
        self._is_written_out = self._pieces <= min(_MOST_IN_A_ROW, most)
        rows = tile_size(count, min(max(fitting, 1), _MOST_ROWS))
        if count * self._pieces <= min(_MOST_WRITTEN_OUT // self._registers, most):
            rows, self._is_written_out = count, True
        elif self._is_written_out and self._wide:
            rows = min(rows, 2)
        # A sum needs several parts only if there is nothing else to do while it waits.
        others = rows * len([*self._of_rows, *self._stores])
        chains = self._registers * (len(self._totals) + others)
        self._parts = max(1, min(_SUMS_AT_ONCE // max(chains, 1), 4, self._pieces // 3))
        for each in self._of_columns:
            each.result.fill(Array.of(code.constant(0, each.result.dtype), each.result.shape))
        if self._wide:
            code.forget_loads()
        totals = [self._running(each, self._parts * min(rows, 2)) for each in self._totals]
        for some in visit(code, (count,), 1, rows, rows):
            with code.loading_once():
                self._write_rows(some if len(self._shape) > 1 else [()], totals)
        for each, partial in zip(self._totals, totals):
            self._finish(each, [()], [partial])

    def _write_rows(self, rows: list[Indices], totals: list[list[Register]]) -> None:
        code, is_narrow = self._code, self._pieces <= 4
        running = [[self._running(each, self._parts) for _ in rows] for each in self._of_rows]
        tile = self._parts * max(1, 64 // (self._cost * len(rows) * self._parts))
        if not self._is_written_out:
            # What depends on the row alone is loaded here, before the loop. The rest is dropped.
            for row in rows:
                for array in self._arrays:
                    array.at((*row, Index(0, None, int(self._width > 1), self._width)))
        whole = self._pieces if self._is_written_out else tile
        for some in visit(code, self._shape[-1:], self._width, whole, tile):
            for number, column in enumerate(some):
                places = [(*row, *column) for row in rows]
                for n, place in enumerate(places):
                    for each, partial in zip(self._of_rows, running):
                        self._add(each, place, partial[n][number % self._parts])
                    for each, partial in zip(self._totals, totals):
                        self._add(each, place, partial[(number * len(rows) + n) % len(partial)])
                for each in self._of_columns:
                    terms, old = [each.terms.at(x) for x in places], each.result.at(column)
                    # With few columns, the next rows would wait for a chain through these.
                    terms = [*terms, old] if is_narrow else [old, *terms]
                    each.result.store(column, functools.reduce(SUM.combine, terms))
                # A new array may overwrite what another is computed from, so all come first.
                values = [[array.at(x) for x in places] for array, _ in self._stores]
                for (_, buffer), new in zip(self._stores, values):
                    for place, value in zip(places, new):
                        buffer.store(place, value)
        for each, partial in zip(self._of_rows, running):
            self._finish(each, rows, partial)

    def _running(self, each: _Sum, parts: int) -> list[Register]:
        """JAX starts a sum from +0."""
        width, code = max(each.result.lanes, self._width), self._code
        starts = [0.0] + [-0.0] * (parts - 1)
        return [code.register(code.constant(x, each.result.dtype).spread(width)) for x in starts]

    def _add(self, each: _Sum, place: Indices, total: Register) -> None:
        term = each.terms.at(place)
        if place[-1].width < self._width:
            term = SUM.padded(term.spread(place[-1].width), self._width)
        total.set(total.get() + term)

    def _finish(self, each: _Sum, places: list[Indices], partial: list[list[Register]]) -> None:
        totals = [SUM.in_pairs([part.get() for part in parts]) for parts in partial]
        if self._width > 1:
            SUM.store_across(each.result, places, totals)
        else:
            for place, total in zip(places, totals):
                each.result.store(place, total)


RULES: dict[str, Rule] = {"pass": _pass}
