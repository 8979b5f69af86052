"""Moving data into the lanes and out of them, when each lane has its own stretch of memory."""

import numpy as np

from tdjax.codegen.llvm.arrays import ANY_SIZE, Buffer
from tdjax.codegen.llvm.code import Code
from tdjax.codegen.llvm.indices import Index
from tdjax.codegen.llvm.values import INDEX, Value


def transpose(
    code: Code, wide: Buffer, outside: str, starts: Buffer, size: int, count: Value, inwards: bool
) -> None:
    """Copy lane l of element i of `wide` from or to outside[starts[l] × size + i], i < count."""
    name = f"transpose_{wide.dtype.itemsize}_{'in' if inwards else 'out'}"
    if name not in code.definitions:
        other = Code(code.lanes, code.vector_bytes)
        code.definitions[name] = _define(name, other, wide.dtype.itemsize, inwards)
    pointers = f"ptr {wide.pointer}, ptr {outside}, ptr {starts.pointer}"
    code.do(f"call void @{name}({pointers}, i64 {size}, {count.typed})")


def _define(name: str, code: Code, itemsize: int, inwards: bool) -> str:
    lanes, dtype = code.lanes, np.dtype(f"u{itemsize}")
    wide = Buffer(code, (ANY_SIZE, lanes), dtype, False, "%wide")
    outside = Buffer(code, (ANY_SIZE,), dtype, False, "%outside")
    starts = Buffer(code, (lanes,), INDEX, False, "%starts")
    size, count = (Value(code, each, INDEX, 1) for each in ("%size", "%count"))

    def move(side: int, lane: Value, row: Value) -> None:
        """A square of `side` lanes and as many elements."""
        along, across = (Index(0, first, int(side > 1), side) for first in (row, lane))
        firsts = (Index.at(starts.at((Index(k, lane),)) * size) for k in range(side))
        theirs = outside, [(first.plus(along),) for first in firsts]
        ours = wide, [(Index(k, row), across) for k in range(side)]
        (source, read), (target, written) = (theirs, ours) if inwards else (ours, theirs)
        for place, vector in zip(written, _transposed(list(map(source.at, read)))):
            target.store(place, vector)

    side = min(lanes, 16, code.vector_bytes // itemsize)
    in_squares = count // side * side
    with code.loop(lanes, side) as lane, code.loop(in_squares, side) as row:
        move(side, lane, row)
    with code.loop(count - in_squares) as extra, code.loop(lanes) as lane:
        move(1, lane, in_squares + extra)
    parameters = "ptr noalias %wide, ptr %outside, ptr %starts, i64 %size, i64 %count"
    return f"define internal void @{name}({parameters}) noinline #0 {{\n{code.body()}\nret void\n}}"


def _transposed(rows: list[Value]) -> list[Value]:
    """Interleaving the two halves of a square, log₂(side) times over, transposes it."""
    side, half = len(rows), len(rows) // 2
    for _ in range(side.bit_length() - 1):
        rows = [
            rows[k // 2].shuffle(
                [k % 2 * half + i // 2 + i % 2 * side for i in range(side)], rows[k // 2 + half]
            )
            for k in range(side)
        ]
    return rows
