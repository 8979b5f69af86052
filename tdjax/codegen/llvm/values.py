"""One number, or one vector of numbers, in a register.

Arithmetic on a `Value` writes the instruction and returns its result. The operators have LLVM's
meaning. `rules/elementwise.py` guards the cases that LLVM leaves undefined.
"""

import math
import struct
from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
Operand: TypeAlias = "Value | float"


class Writer(Protocol):
    """What a value needs of the `Code` that it belongs to."""

    def compute(self, instruction: str) -> str: ...
    def value(self, instruction: str, dtype: np.dtype, width: int) -> "Value": ...
    def constant(self, number: float, dtype: DTypeLike) -> "Value": ...
    def call(self, name: str, result: str, *arguments: tuple[str, str]) -> str: ...


def llvm_type(dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        element = "float" if dtype.itemsize == 4 else "double"
    else:
        element = "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    return f"<{width} x {element}>" if width > 1 else element


def name_suffix(dtype: np.dtype, width: int) -> str:
    """How the name of an intrinsic function spells a type."""
    element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else llvm_type(dtype)
    return f"v{width}{element}" if width > 1 else element


def _operator(for_floats: str, for_signed: str, for_unsigned: str, reflected: bool = False):
    def apply(self: "Value", other: Operand) -> "Value":
        left, right = alike(other, self) if reflected else alike(self, other)
        instruction = self.by_kind(for_floats, for_signed, for_unsigned)
        dtype = BOOL if "cmp" in instruction else self.dtype
        return self.code.value(f"{instruction} {left.typed}, {right.text}", dtype, left.width)

    return apply


class Value:
    """`text` is a register's name or a constant. A `width` of 1 is a plain number."""

    __slots__ = ("code", "dtype", "text", "width")

    def __init__(self, code: Writer, text: str, dtype: np.dtype, width: int) -> None:
        self.code, self.text, self.dtype, self.width = code, text, dtype, width

    # "contract" lets LLVM fuse a multiplication with an addition, and allows nothing else.
    __add__ = __radd__ = _operator("fadd contract", "add", "add")
    __sub__ = _operator("fsub contract", "sub", "sub")
    __rsub__ = _operator("fsub contract", "sub", "sub", reflected=True)
    __mul__ = __rmul__ = _operator("fmul contract", "mul", "mul")
    __truediv__ = __floordiv__ = _operator("fdiv", "sdiv", "udiv")
    __rtruediv__ = _operator("fdiv", "sdiv", "udiv", reflected=True)
    __mod__ = _operator("frem", "srem", "urem")
    __and__ = _operator("", "and", "and")
    __or__ = _operator("", "or", "or")
    __xor__ = _operator("", "xor", "xor")
    __lshift__ = _operator("", "shl", "shl")
    __rshift__ = _operator("", "ashr", "lshr")
    __lt__ = _operator("fcmp olt", "icmp slt", "icmp ult")
    __le__ = _operator("fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _operator("fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__ = _operator("fcmp oge", "icmp sge", "icmp uge")
    equals = _operator("fcmp oeq", "icmp eq", "icmp eq")
    differs = _operator("fcmp une", "icmp ne", "icmp ne")

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.value(f"fneg {self.typed}", self.dtype, self.width)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    @property
    def type(self) -> str:
        return llvm_type(self.dtype, self.width)

    @property
    def typed(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def known(self) -> float | None:
        """The number, if this is a constant float."""
        is_constant = self.text.startswith("0x")
        return struct.unpack(">d", bytes.fromhex(self.text[2:]))[0] if is_constant else None

    def by_kind(self, for_floats: str, for_signed: str, for_unsigned: str) -> str:
        return {"f": for_floats, "i": for_signed}.get(self.dtype.kind, for_unsigned)

    def spread(self, width: int) -> "Value":
        """A plain number, repeated to fill a vector. A vector stays as it is."""
        if self.width > 1 or width == 1:
            return self
        if not self.text.startswith("%"):
            return Value(self.code, f"splat ({self.typed})", self.dtype, width)
        first = f"insertelement {llvm_type(self.dtype, width)} poison, {self.typed}, i64 0"
        return self.code.value(first, self.dtype, width).shuffle([0] * width)

    def shuffle(self, places: Sequence[int], other: "Value | None" = None) -> "Value":
        """The elements at `places` of this vector followed by `other`."""
        order = f"<{len(places)} x i32> <{', '.join(f'i32 {place}' for place in places)}>"
        instruction = f"shufflevector {self.typed}, {(other or self).typed}, {order}"
        return self.code.value(instruction, self.dtype, len(places))

    def lane(self, place: "Value | int") -> "Value":
        if self.width == 1:
            return self
        text = place.text if isinstance(place, Value) else place
        return self.code.value(f"extractelement {self.typed}, i64 {text}", self.dtype, 1)

    def with_lane(self, place: "Value | int", number: "Value") -> "Value":
        if self.width == 1:
            return number
        text = place.text if isinstance(place, Value) else place
        instruction = f"insertelement {self.typed}, {number.typed}, i64 {text}"
        return self.code.value(instruction, self.dtype, self.width)

    def cast(self, dtype: DTypeLike) -> "Value":
        """LLVM's conversion, which is undefined for a float that the integer type cannot hold."""
        old, new = self.dtype, np.dtype(dtype)
        if llvm_type(old) == llvm_type(new):
            return Value(self.code, self.text, new, self.width)
        grows = old.kind == "b" or (new.kind != "b" and new.itemsize > old.itemsize)
        if new.kind == "f":
            how = self.by_kind("fpext" if grows else "fptrunc", "sitofp", "uitofp")
        elif old.kind == "f":
            how = "fptosi" if new.kind == "i" else "fptoui"
        else:
            how = self.by_kind("", "sext", "zext") if grows else "trunc"
        instruction = f"{how} {self.typed} to {llvm_type(new, self.width)}"
        return self.code.value(instruction, new, self.width)

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits, read as another type of the same size."""
        new = np.dtype(dtype)
        if llvm_type(new) == llvm_type(self.dtype):
            return self.cast(new)
        instruction = f"bitcast {self.typed} to {llvm_type(new, self.width)}"
        return self.code.value(instruction, new, self.width)


def alike(*operands: Operand) -> list[Value]:
    """The operands in one width, with Python's numbers in the dtype of the others."""
    values = [each for each in operands if isinstance(each, Value)]
    first, width = values[0], max(each.width for each in values)
    return [
        (each if isinstance(each, Value) else first.code.constant(each, first.dtype)).spread(width)
        for each in operands
    ]


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    chosen, otherwise = (each.spread(condition.width) for each in alike(chosen, otherwise))
    instruction = f"select {condition.typed}, {chosen.typed}, {otherwise.typed}"
    return condition.code.value(instruction, chosen.dtype, chosen.width)


def intrinsic(name: str, *operands: Operand) -> Value:
    """One of LLVM's own functions, whose operands and result have one type."""
    first, *_ = values = alike(*operands)
    name = f"llvm.{name}.{name_suffix(first.dtype, first.width)}"
    call = first.code.call(name, first.type, *((each.type, each.text) for each in values))
    return first.code.value(call, first.dtype, first.width)


def maximum(left: Value, right: Operand) -> Value:
    """As in JAX, it is NaN if either operand is, and +0 is above −0."""
    for x, bound in ((left, right), (right, left)):
        if isinstance(x, Value) and _is_plain_constant(bound):
            return where(x <= bound if bound.known == 0 else x < bound, bound, x)  # pyright: ignore
    return intrinsic(left.by_kind("maximum", "smax", "umax"), left, right)


def minimum(left: Value, right: Operand) -> Value:
    for x, bound in ((left, right), (right, left)):
        if isinstance(x, Value) and _is_plain_constant(bound):
            return where(x > bound, bound, x)
    return intrinsic(left.by_kind("minimum", "smin", "umin"), left, right)


def _is_plain_constant(value: Operand) -> bool:
    """A float that is known to be neither NaN nor −0. One comparison with it is then enough."""
    number = value.known if isinstance(value, Value) else None
    return number is not None and not math.isnan(number) and str(number) != "-0.0"
