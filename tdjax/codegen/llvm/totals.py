"""Bringing partial totals together: several vectors into one, and the elements of each."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdjax.codegen.llvm.arrays import Buffer
from tdjax.codegen.llvm.indices import Indices
from tdjax.codegen.llvm.values import BOOL, Value


class Operation(NamedTuple):
    """An associative operation, and the number that it leaves every other unchanged with."""

    combine: Callable[[Value, Value], Value]
    neutral: Callable[[np.dtype], float]

    def in_pairs(self, values: Sequence[Value]) -> Value:
        half = len(values) // 2
        if not half:
            return values[0]
        return self.combine(self.in_pairs(values[:half]), self.in_pairs(values[half:]))

    def padded(self, vector: Value, width: int) -> Value:
        if vector.width == width:
            return vector
        neutral = vector.code.constant(self.neutral(vector.dtype), vector.dtype)
        if vector.width == 1:
            return neutral.spread(width).with_lane(0, vector)
        places = [min(place, vector.width) for place in range(width)]
        return vector.shuffle(places, neutral.spread(vector.width))

    def store_across(self, result: Buffer, places: Sequence[Indices], vectors: Sequence[Value]):
        """Combine the elements of each vector, and store that at its place."""
        width = 1 << (vectors[0].width - 1).bit_length()
        for first in range(0, len(places), width):
            some = [self.padded(each, width) for each in vectors[first : first + width]]
            totals, done = self._across_each(some), 0
            for place, count in _in_a_row(places[first : first + width]):
                part = totals.shuffle(range(done, done + count)) if count > 1 else totals.lane(done)
                result.store(place, part)
                done += count

    def _across_each(self, vectors: list[Value]) -> Value:
        """Element i is the total of vector i. Two vectors at a time become one, of half sums."""
        span = vectors[0].width
        while span > 1:
            span, width, alone = span // 2, vectors[0].width, len(vectors) == 1
            starts = [n for n in range(width * (2 - alone)) if not n & span]

            def halve(one: Value, other: Value, starts: list[int] = starts, span: int = span):
                if len(starts) == 1:
                    return self.combine(one.lane(0), one.lane(1))
                ends = [n + span for n in starts]
                return self.combine(one.shuffle(starts, other), one.shuffle(ends, other))

            vectors = list(map(halve, vectors[::2], [*vectors[1::2], vectors[-1]]))
        return vectors[0]


# Adding −0 changes nothing, so LLVM drops it.
SUM = Operation(lambda x, y: x | y if x.dtype == BOOL else x + y, lambda _: -0.0)


def _in_a_row(places: Sequence[Indices]) -> list[tuple[Indices, int]]:
    """Places that lie side by side become one wider index. Each comes with its count."""

    def add(rows: list[tuple[Indices, int]], place: Indices) -> list[tuple[Indices, int]]:
        if rows and place:
            (*row, last), count = rows[-1]
            if (*row, last._replace(constant=last.constant + count, stride=0, width=1)) == place:
                return [*rows[:-1], ((*row, last._replace(stride=1, width=count + 1)), count + 1)]
        return [*rows, (place, 1)]

    return functools.reduce(add, places, [])
