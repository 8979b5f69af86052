"""Arithmetic whose rounding is under control, and the way out for rare arguments."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from tdjax.codegen.llvm.code import Code, any_lane
from tdjax.codegen.llvm.values import Operand, Value, alike, intrinsic, llvm_type, where

LN_2 = Decimal("0.693147180559945309417232121458176568075500134360255254120680009")
PI = Decimal("3.141592653589793238462643383279502884197169399375105820974944592")


class Pair(NamedTuple):
    """The number high + low, in about twice the precision of one float."""

    high: Value
    low: Value


def fma(left: Operand, right: Operand, addend: Operand) -> Value:
    """left × right + addend, rounded once."""
    return intrinsic("fma", left, right, addend)


def exact_product(left: Value, right: Operand) -> Pair:
    high = fma(left, right, -0.0)  # A plain product might be fused with a later sum.
    return Pair(high, fma(left, right, -high))


def exact_sum(larger: Value, smaller: Value) -> Pair:
    high = larger + smaller
    return Pair(high, larger - high + smaller)


def split(number: Decimal | Fraction, dtype: np.dtype, pieces: int) -> list[float]:
    """Positive floats whose sum is `number`, far more exactly than one float could be."""
    first = dtype.type(float(number))
    first = float(first if float(first) <= number else np.nextafter(first, dtype.type(0)))
    rest = Fraction(number) - Fraction(first)
    return [first, *(split(rest, dtype, pieces - 1) if pieces > 1 else [])]


def rounder(dtype: np.dtype) -> float:
    """Adding this rounds to a whole number, which can then be read from the low bits."""
    return 1.5 * 2.0 ** int(np.finfo(dtype).nmant)


def bits(x: Value) -> Value:
    return x.view(f"i{x.dtype.itemsize}")


def with_sign(size: Value, x: Value) -> Value:
    return intrinsic("copysign", size, x)


def at_most(x: Value, bound: float) -> Value:
    """NaN stays NaN, here and in `at_least`."""
    return where(x > bound, bound, x)


def at_least(x: Value, bound: float) -> Value:
    return where(x < bound, bound, x)


def except_where(rare: Value, usual: Value, other: Callable[[], Value]) -> Value:
    """`where(rare, other(), usual)`, with `other` computed only if some lane needs it."""
    code = cast(Code, usual.code)
    result = code.register(usual.spread(rare.width))
    with code.when(any_lane(rare), rarely=True):
        result.set(where(rare, other(), usual))
    return result.get()


def from_library(name: str, *operands: Value) -> Value:
    """A function of the C library, called for each lane."""
    first, *_ = operands = tuple(alike(*operands))
    code, kind = cast(Code, first.code), llvm_type(first.dtype)
    name += "f" * (first.dtype.itemsize == 4)

    def call(numbers: Sequence[Value]) -> Value:
        instruction = code.call(name, kind, *((kind, each.text) for each in numbers))
        return code.value(f"{instruction} nounwind willreturn memory(none)", first.dtype, 1)

    if first.width == 1:
        return call(operands)
    result = code.register(first)
    with code.loop(first.width) as lane:
        result.set(result.get().with_lane(lane, call([each.lane(lane) for each in operands])))
    return result.get()


def remainder(x: Value, y: Value) -> Value:
    """C's `fmod`. The rounded quotient may be one too large, and the rest is exact."""
    size, step = abs(x), abs(y)
    quotient = size / step
    rest = fma(-intrinsic("trunc", quotient), step, size)
    rest = with_sign(where(rest < 0, rest + step, rest), x)
    huge = (quotient >= rounder(x.dtype)) | step.equals(np.inf)
    return except_where(huge, rest, lambda: from_library("fmod", x, y))


def next_after(x: Value, y: Value) -> Value:
    """Neighbouring floats have neighbouring bits."""
    top = np.iinfo(bits(x).dtype).max
    size, goal = bits(x) & top, bits(y) & top
    inwards = (size > goal) | ((bits(x) ^ bits(y)) < 0)
    moved = where(inwards, bits(x) - 1, bits(x) + 1)
    moved = where(size.equals(0), (bits(y) ^ goal) | 1, moved).view(x.dtype)
    same = bits(x).equals(bits(y)) | (size | goal).equals(0)
    return where(x.differs(x) | y.differs(y), np.nan, where(same, y, moved))
