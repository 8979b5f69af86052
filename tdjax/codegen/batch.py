"""Finding a group's runs in the caller's arrays, and copying them to and from the lanes.

The caller's arrays have their batch axes first, and a kernel's have the lanes last.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tdjax.codegen.grammar import Axes, Loop, Variable, members
from tdjax.codegen.layout import Layout
from tdjax.codegen.llvm.arrays import Buffer, BufferOfRuns
from tdjax.codegen.llvm.code import Code
from tdjax.codegen.llvm.indices import Index
from tdjax.codegen.llvm.transposition import transpose
from tdjax.codegen.llvm.values import INDEX, Value, minimum


class Group(NamedTuple):
    """The runs that are in the lanes together.

    Attributes:
        coordinates: where they lie along each axis that they share.
        first_lane: the number of the first of them, counted along the lane axes.
    """

    code: Code
    loop: Loop
    layout: Layout
    coordinates: dict[int, Value]
    first_lane: Value

    @classmethod
    def first(cls, code: Code, loop: Loop, layout: Layout) -> "Group":
        return cls(code, loop, layout, {}, code.constant(0, INDEX))

    def along(self, axes: Axes, number: Value) -> "Group":
        """Group `number` of those into which some more axes divide the runs."""
        lanes, lane_axes, _ = self.layout
        group = self
        if axes & lane_axes:
            groups = -(-self.loop.runs(lane_axes) // lanes)
            group, number = self._replace(first_lane=number % groups * lanes), number // groups
        return group._at(axes & ~lane_axes, number)

    def lane(self, lane: Value) -> "Group":
        """One run of the group. Lanes beyond the end of the batch repeat its last run."""
        axes = self.layout.lane_axes
        return self._at(axes, minimum(self.first_lane + lane, self.loop.runs(axes) - 1))

    def position(self, axes: Axes) -> Value:
        """This run's place in an array that has these batch axes."""
        total = self.code.constant(0, INDEX)
        for axis in members(axes):
            total = total * self.loop.sizes[axis] + self.coordinates.get(axis, 0)
        return total

    def shared(self, like: Variable | Buffer, pointer: str, axes: Axes) -> Buffer:
        """The group's part of one of the caller's arrays, which is the same in every lane."""
        offset = self.position(axes) * (like.size * like.dtype.itemsize)
        return Buffer(self.code, like.shape, like.dtype, False, self.code.offset(pointer, offset))

    def in_place(self, like: Variable, pointer: str, axes: Axes) -> Buffer:
        """The group's part of one of the caller's arrays, whether or not the lanes differ."""
        if not axes & self.layout.lane_axes:
            return self.shared(like, pointer, axes)
        starts = self.lane(self.code.ramp(self.layout.lanes)).position(axes) * like.size
        return BufferOfRuns(self.code, like, pointer, starts)

    def copy(self, moves: Sequence[tuple[Buffer, str, Axes]], inwards: bool) -> None:
        """Copy between buffers and the caller's arrays, each given by its pointer and axes."""
        starts: dict[Axes, Buffer] = {}
        for buffer, pointer, axes in moves:
            if buffer.wide:
                if axes not in starts:
                    starts[axes] = self._for_each_lane(lambda run, axes=axes: run.position(axes))
                count = self.code.constant(buffer.size, INDEX)
                transpose(self.code, buffer, pointer, starts[axes], buffer.size, count, inwards)
            else:
                both = buffer, self.shared(buffer, pointer, axes)
                ours, theirs = (each.reshaped((buffer.size,)) for each in both)
                ours.fill(theirs) if inwards else theirs.fill(ours)

    def copy_rows(
        self,
        rows: Buffer,
        pointer: str,
        first_row: Callable[["Group"], Value],
        count: Value,
        inwards: bool,
    ) -> None:
        """Copy `count` wide rows, which begin at a row of the caller's that depends on the run."""
        size, starts = math.prod(rows.shape[1:]), self._for_each_lane(first_row)
        transpose(self.code, rows, pointer, starts, size, count * size, inwards)

    def _for_each_lane(self, number: Callable[["Group"], Value]) -> Buffer:
        numbers = Buffer(self.code, (self.layout.lanes,), INDEX, False)
        with self.code.loop(self.layout.lanes) as lane:
            numbers.store((Index.at(lane),), number(self.lane(lane)))
        return numbers

    def _at(self, axes: Axes, number: Value) -> "Group":
        coordinates = dict(self.coordinates)
        for axis in reversed(members(axes)):
            size = self.loop.sizes[axis]
            coordinates[axis], number = number % size, number // size
        return self._replace(coordinates=coordinates)
