"""The nest of loops around a step, which is the whole of a kernel:

for each outer group of runs:
    copy the constants and the carry in
    for each stretch of a few dozen steps:
        for each step: the shared stage
        for each inner group of runs:
            for each step: the inner stage
    copy the carry out
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from tdjax.codegen.batch import Group
from tdjax.codegen.fusion import fuse
from tdjax.codegen.grammar import Block, Loop, Variable, union
from tdjax.codegen.layout import Layout, count_groups
from tdjax.codegen.llvm.arrays import ANY_SIZE, Array, Buffer
from tdjax.codegen.llvm.code import Code, registers_for_state
from tdjax.codegen.llvm.indices import Index
from tdjax.codegen.llvm.values import INDEX, Value, minimum
from tdjax.codegen.rotation import rotate
from tdjax.codegen.rules import RULES
from tdjax.codegen.rules.indexing import clamp
from tdjax.codegen.scope import Scope
from tdjax.codegen.stages import Stage, split

_MOST_STEPS = 64
_STRETCH_BYTES = 192 * 1024


class Kernel(NamedTuple):
    """An LLVM module that defines `void kernel(ptr pointers)`.

    The pointers are to the length of the xs, the number of steps and the starting rows, all int32;
    the body's inputs; the `tables`; the final carry and the ys; and a workspace. The parts of the
    carry whose places are `in_place` may have the same pointer before and after, to save a copy.
    """

    text: str
    tables: list[np.ndarray]
    workspace_bytes: int
    in_place: list[int]


def write_kernel(loop: Loop, layout: Layout, vector_bytes: int) -> Kernel:
    code = Code(layout.lanes, vector_bytes)
    operands = ["%length", "%count", "%start", *(f"%in{n}" for n in range(len(loop.body.inputs)))]
    results = [f"%out{n}" for n in range(len(loop.body.outputs))]
    nest = _Nest(code, loop, layout)
    nest.write()
    in_place = [place for place, each in enumerate(loop.state) if each in nest.in_place]
    given = [*operands, *code.tables, *results]
    # As separate `noalias` arguments, the arrays are known not to overlap.
    parameters = ", ".join(f"ptr noalias {name}" for name in (*given, *code.regions))
    entry = [
        f"{name}.at = getelementptr ptr, ptr %pointers, i64 {n}\n{name} = load ptr, ptr {name}.at"
        for n, name in enumerate([*given, "%workspace"])
    ]
    entry += [
        f"{name} = getelementptr i8, ptr %workspace, i64 {at}" for name, at in code.regions.items()
    ]
    for place in in_place:
        each, before, after = loop.state[place], f"%in{loop.carry.start + place}", f"%out{place}"
        nbytes = each.nbytes * loop.runs(loop.axes[loop.carry.start + place])
        copy = code.call("memmove", "ptr", ("ptr", after), ("ptr", before), ("i64", f"{after}.n"))
        entry += [
            f"{after}.same = icmp eq ptr {before}, {after}",
            f"{after}.n = select i1 {after}.same, i64 0, i64 {nbytes}",
            copy,
        ]
    bits = 8 * vector_bytes
    lines = [
        *code.definitions.values(),
        f"define internal void @loop({parameters}) noinline #0 {{",
        code.body(),
        "ret void\n}",
        "define void @kernel(ptr %pointers) #0 {",
        *entry,
        f"call void @loop({parameters})\nret void\n}}",
        f'attributes #0 = {{ nounwind "prefer-vector-width"="{bits}"',
        f'  "min-legal-vector-width"="{bits}" }}',
    ]
    return Kernel("\n".join(lines), list(code.tables.values()), code.workspace_bytes, in_place)


class _Nest:
    def __init__(self, code: Code, loop: Loop, layout: Layout) -> None:
        self.code, self.loop, self.layout = code, loop, layout
        self.varies_over, self.stages = loop.varies_over(), split(loop, layout.inner_axes)
        self.pointers = {each: f"%in{n}" for n, each in enumerate(loop.body.inputs)}
        self.given_axes = dict(zip(loop.body.inputs, loop.axes))
        self.inner_groups = count_groups(loop, layout, layout.inner_axes)
        self.length = self._number("%length")
        self.count = clamp(self._number("%count"), self.length)[0]
        buffered = [*self.stages.handed_over, *filter(self._is_wide, (*loop.xs, *loop.ys))]
        row_bytes = sum(map(self._nbytes, buffered))
        self.stretch = max(1, min(_MOST_STEPS, _STRETCH_BYTES // max(row_bytes, 1)))
        read = {each for stage in self.stages[:2] for part in stage[:2] for each in part.inputs}
        # The state, and constants that differ between the lanes, are kept in the lanes' layout.
        self.constants = [each for each in loop.constants if each in read]
        self.in_place = loop.staying_in_place()
        kept = [*filter(self._is_wide, self.constants), *loop.state]
        kept = [each for each in kept if each not in self.in_place]
        self.kept = {each: self._rows(each, self._count_copies(each)) for each in kept}

    def write(self) -> None:
        code, layout, (shared, inner, handed_over) = self.code, self.layout, self.stages
        outer_axes = union(self.loop.result_axes()) & ~layout.inner_axes
        with code.loop(count_groups(self.loop, layout, outer_axes)) as number:
            outer = Group.first(code, self.loop, layout).along(outer_axes, number)
            self._copy_state(outer, inwards=True)
            fixed = self._set_up(shared, outer, code.constant(0, INDEX), {})
            with code.loop(self.count, self.stretch) as done:
                rows = self._read_xs(shared, outer, done)
                rows |= {each: self._rows(each, self.stretch) for each in handed_over}
                self._run(shared, outer, code.constant(0, INDEX), done, fixed, rows)
                if inner.step.outputs:
                    with code.loop(self.inner_groups) as copy:
                        group = outer.along(layout.inner_axes, copy)
                        fixed = self._set_up(inner, group, copy, fixed)
                        own_rows = rows | self._read_xs(inner, group, done)
                        self._run(inner, group, copy, done, fixed, own_rows)
            self._copy_state(outer, inwards=False)

    def _run(
        self,
        stage: Stage,
        group: Group,
        copy: Value,
        done: Value,
        fixed: dict[Variable, Array],
        rows: dict[Variable, Buffer],
    ) -> None:
        """One stage of one group, over the stretch of steps that follows `done`."""
        code, steps = self.code, minimum(self.count - done, self.stretch)
        local = self._in_registers([each for each in stage.state if each in self.kept])
        state = {each: self._home(each, group, copy) for each in stage.state}
        state |= {each: Buffer.copy_of(code, state[each]) for each in local}
        ys = [self._output_rows(place, group, done) for place in stage.ys]
        handed_over = self.stages.handed_over if stage is self.stages.shared else []
        in_memory = [each for each in stage.state if each not in local]
        wide = {each: axes & self.layout.lane_axes for each, axes in self.varies_over.items()}
        body, is_later, pending, delayed, last_update = rotate(
            stage.step, stage.state, in_memory, fixed, wide, self.layout.lanes
        )
        held = {x: Buffer(code, x.shape, x.dtype, is_wide) for x, is_wide in pending.items()}
        with code.loop(steps) as step:
            known = (
                fixed | {each: buffer.part(step) for each, buffer in rows.items()} | state | held
            )
            known[is_later] = Array.of((step > 0).cast(is_later.dtype))
            homes = [buffer.part(step) for buffer in (*ys, *(rows[each] for each in handed_over))]
            self._write(body, known, [*state.values(), *homes, *held.values()])
        self._write(last_update, fixed | state | held, [state[each] for each in delayed])
        for each in local:
            self.kept[each].part(copy).fill(state[each])
        for place, buffer in zip(stage.ys, ys):
            if buffer.wide:
                pointer, first_row = self._output_place(place, done)
                group.copy_rows(buffer, pointer, first_row, steps, inwards=False)

    def _home(self, state: Variable, group: Group, copy: Value) -> Buffer:
        if state in self.kept:
            return self.kept[state].part(copy)
        return group.in_place(state, f"%out{self.loop.state.index(state)}", self.given_axes[state])

    def _write(
        self, block: Block, known: dict[Variable, Array], homes: list[Buffer]
    ) -> list[Array]:
        inputs = [known[each] for each in block.inputs]
        return Scope(self.code, RULES, fuse(block, [x.wide for x in inputs]), inputs, homes).run()

    def _set_up(
        self, stage: Stage, group: Group, copy: Value, known: dict[Variable, Array]
    ) -> dict[Variable, Array]:
        """What is known, and the stage's values that are the same at every step."""
        known = dict(known)
        for each in self._of_stage(self.constants, stage is self.stages.inner):
            if each in self.kept:
                buffer = self.kept[each].part(copy)
            else:
                buffer = group.shared(each, self.pointers[each], self.given_axes[each])
            known[each] = buffer if each.shape else Array.of(buffer.at(()))
        return known | dict(zip(stage.setup.outputs, self._write(stage.setup, known, [])))

    def _copy_state(self, outer: Group, inwards: bool) -> None:
        def copy(group: Group, number: Value, inner: bool) -> None:
            if inwards:
                places = [(each, self.pointers[each], self.given_axes[each]) for each in self.kept]
            else:
                state = enumerate(self.loop.state)
                places = [(each, f"%out{n}", self.varies_over[each]) for n, each in state]
            chosen = self._of_stage(self.kept, inner)
            moves = [
                (self.kept[each].part(number), pointer, axes)
                for each, pointer, axes in places
                if each in chosen
            ]
            group.copy(moves, inwards)

        copy(outer, self.code.constant(0, INDEX), False)
        if self.layout.inner_axes:
            with self.code.loop(self.inner_groups) as number:
                copy(outer.along(self.layout.inner_axes, number), number, True)

    def _read_xs(self, stage: Stage, group: Group, done: Value) -> dict[Variable, Buffer]:
        """The rows of the coming stretch. Those that all lanes share are read where they are."""
        steps, rows = minimum(self.count - done, self.stretch), {}
        starts = Buffer(self.code, (ANY_SIZE,), np.dtype(np.int32), False, "%start")

        for each in stage.xs:

            def first_row(run: Group, axes: int = self.given_axes[each]) -> Value:
                start = starts.at((Index.at(run.position(self.loop.start_axes)),))
                start = clamp(start, self.length - self.count)[0]
                return run.position(axes) * self.length + start + done

            if self._is_wide(each):
                rows[each] = self._rows(each, self.stretch)
                group.copy_rows(rows[each], self.pointers[each], first_row, steps, inwards=True)
            else:
                rows[each] = self._in_place(each, self.pointers[each], first_row(group))
        return rows

    def _output_rows(self, place: int, group: Group, done: Value) -> Buffer:
        y = self.loop.ys[place]
        if self._is_wide(y):
            return self._rows(y, self.stretch)
        pointer, first_row = self._output_place(place, done)
        return self._in_place(y, pointer, first_row(group))

    def _output_place(self, place: int, done: Value) -> tuple[str, Callable[[Group], Value]]:
        """The caller's array for one of the ys, and a run's row in it after `done` steps."""
        axes, pointer = self.varies_over[self.loop.ys[place]], f"%out{len(self.loop.state) + place}"
        return pointer, lambda run: run.position(axes) * self.length + done

    def _in_place(self, row: Variable, pointer: str, first_row: Value) -> Buffer:
        pointer = self.code.offset(pointer, first_row * row.nbytes)
        return Buffer(self.code, (self.stretch, *row.shape), row.dtype, False, pointer)

    def _rows(self, row: Variable, count: int) -> Buffer:
        pointer = self.code.allocate(count * self._nbytes(row), on_stack=False)
        return Buffer(self.code, (count, *row.shape), row.dtype, self._is_wide(row), pointer)

    def _in_registers(self, state: list[Variable]) -> list[Variable]:
        """The arrays that fit. They are copied to the stack, from where LLVM moves them there."""
        chosen, free = [], registers_for_state(self.code.vector_bytes)
        if any(len(each.shape) > 1 and each.size > 32 and self._is_wide(each) for each in state):
            free = 0  # A pass over such a matrix needs them all.
        for each in sorted(state, key=lambda each: each.nbytes):
            registers = -(-self._nbytes(each) // self.code.vector_bytes)
            if registers <= free or not each.shape:
                chosen, free = [*chosen, each], free - registers * bool(each.shape)
        return chosen

    def _number(self, pointer: str) -> Value:
        return Buffer(self.code, (), np.dtype(np.int32), False, pointer).at(()).cast(INDEX)

    def _of_stage(self, variables: Iterable[Variable], inner: bool) -> list[Variable]:
        axes = self.layout.inner_axes
        return [each for each in variables if bool(self.varies_over[each] & axes) == inner]

    def _count_copies(self, variable: Variable) -> int:
        return self.inner_groups if self.varies_over[variable] & self.layout.inner_axes else 1

    def _is_wide(self, variable: Variable) -> bool:
        return bool(self.varies_over[variable] & self.layout.lane_axes)

    def _nbytes(self, variable: Variable) -> int:
        return variable.nbytes * (self.layout.lanes if self._is_wide(variable) else 1)
