"""Sines, and their inverses."""

import math
from decimal import Decimal

from tdjax.codegen.elementary.floats import (
    PI,
    at_least,
    at_most,
    bits,
    except_where,
    fma,
    from_library,
    rounder,
    split,
    with_sign,
)
from tdjax.codegen.elementary.polynomials import approximate
from tdjax.codegen.llvm.values import Value, intrinsic, where

_LARGEST_SQUARE = 2.49  # Just over (π/2)².


def sin(x: Value) -> Value:
    """sin x = (−1)ⁿ sin(x − n π)."""
    shifted = fma(x, 1 / math.pi, rounder(x.dtype))
    return _sine("sin", x, shifted, shifted - rounder(x.dtype))


def cos(x: Value) -> Value:
    """cos x = (−1)ⁿ sin(x − (n − ½) π)."""
    shifted = fma(x, 1 / math.pi, 0.5) + rounder(x.dtype)
    return _sine("cos", x, shifted, shifted - rounder(x.dtype) - 0.5)


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def atan2(y: Value, x: Value) -> Value:
    """The angle is found in the first eighth of the circle, and then reflected."""
    rise, run = abs(y), abs(x)
    is_steep = rise > run
    slope = where(is_steep, run, rise) / where(is_steep, rise, run)
    slope = where(rise.equals(run), (rise > 0).cast(x.dtype), slope)  # Both may be 0 or infinite.
    angle = slope * slope * approximate(slope * slope, _atan_beyond_linear, 0, 1) * slope + slope
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return with_sign(where(bits(x) < 0, math.pi - angle, angle), y)


def atan(x: Value) -> Value:
    return atan2(x, x.code.constant(1, x.dtype))


def asin(x: Value) -> Value:
    return atan2(x, intrinsic("sqrt", fma(-x, x, 1)))


def acos(x: Value) -> Value:
    return atan2(intrinsic("sqrt", fma(-x, x, 1)), x)


def _sine(name: str, x: Value, shifted: Value, half_turns: Value) -> Value:
    """The lowest bit of `shifted` tells whether the sign changes."""
    r = x
    for piece in split(PI, x.dtype, 3):
        r = fma(half_turns, -piece, r)
    series = r * fma(r * r, approximate(r * r, _sine_beyond_linear, 0, _LARGEST_SQUARE), 1)
    sign = bits(shifted) << 8 * x.dtype.itemsize - 1
    value = (bits(at_most(at_least(series, -1), 1)) ^ sign).view(x.dtype)
    huge = abs(x) > (1e5 if x.dtype.itemsize == 4 else 1e9)  # There, three pieces are too few.
    return except_where(huge, value, lambda: from_library(name, x))


def _sine_beyond_linear(square: Decimal) -> tuple[Decimal, Decimal]:
    value = -sum(((-square) ** k / math.factorial(2 * k + 3) for k in range(16)), Decimal())
    return value, square / (1 + square * value)


def _atan_beyond_linear(square: Decimal) -> tuple[Decimal, Decimal]:
    """Euler's series for atan(x)/x, each of whose terms is under half of the one before."""
    ratio, total = square / (1 + square), Decimal(1)
    for k in range(100, 0, -1):
        total = 1 + total * ratio * (2 * k) / (2 * k + 1)
    return (total / (1 + square) - 1) / square, square
