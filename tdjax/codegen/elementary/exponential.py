"""Exponentials, logarithms, powers and the hyperbolic functions.

As in XLA, a number that is too small to be normal counts as 0.
"""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from tdjax.codegen.elementary.floats import (
    LN_2,
    Pair,
    at_least,
    at_most,
    bits,
    exact_product,
    exact_sum,
    except_where,
    fma,
    from_library,
    rounder,
    split,
    with_sign,
)
from tdjax.codegen.elementary.polynomials import approximate
from tdjax.codegen.llvm.values import Value, intrinsic, where

_LARGEST_REST = 0.3467  # Just over ½ ln 2.
_LARGEST_SQUARE = 0.0295  # Just over s², for s = (√2 − 1)/(√2 + 1).


def exp(x: Value) -> Value:
    """eˣ = 2ⁿ eʳ, where r = x − n ln 2 is small."""
    info = np.finfo(x.dtype)
    n, rest = _reduce(x)
    r = rest.high + rest.low
    series = (approximate(r, _exp_beyond_linear, -_LARGEST_REST, _LARGEST_REST) * r + 1) * r + 1
    result = (bits(series) + (n << info.nmant)).view(x.dtype)
    largest = split(Decimal(float(info.max)).ln(), x.dtype, 1)[0]
    return where(x < math.log(info.tiny), 0, where(x <= largest, result, x + math.inf))


def exp_of_pair(x: Pair, halvings: int = 0) -> Value:
    """It is rounded so nearly right that it is exact wherever the result is a float."""
    dtype, info = x.high.dtype, np.finfo(x.high.dtype)
    bound = (info.maxexp + info.nmant + 2) * math.log(2)  # Beyond it, eˣ is 0 or infinite.
    n, (r, low) = _reduce(at_most(at_least(x.high, -bound), bound))
    low += where(abs(x.high) < bound, x.low, 0)
    curve = r * r * approximate(r, _exp_beyond_linear, -_LARGEST_REST, _LARGEST_REST, 0.03)
    line = exact_sum(r.code.constant(1, dtype), r)
    series = line.high + (line.low + curve + low * (line.high + curve))
    # Two factors, since 2ⁿ alone may overflow where the product does not.
    return series * _power_of_two(n >> 1, dtype) * _power_of_two(n - (n >> 1) - halvings, dtype)


def exp2(x: Value) -> Value:
    first, second = split(LN_2, x.dtype, 2)
    high, low = exact_product(x, first)
    return exp_of_pair(Pair(high, low + x * second))


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    inside = at_most(at_least(x, math.log(info.eps / 16)), math.log(info.max) + 0.1)
    return where(x.equals(0), x, 2 * moderate_expm1(inside, halvings=1))


def moderate_expm1(x: Value, halvings: int = 0) -> Value:
    """eˣ − 1 = 2ⁿ (eʳ − 1) + 2ⁿ − 1, for an x at which 2ⁿ is a normal float."""
    n, rest = _reduce(x)
    r, scale = rest.high + rest.low, _power_of_two(n - halvings, x.dtype)
    series = r * r * approximate(r, _expm1_beyond_linear, -_LARGEST_REST, _LARGEST_REST) + r
    return fma(scale, series, scale - 0.5**halvings)


def tanh(x: Value) -> Value:
    grown = moderate_expm1(at_most(2 * abs(x), -math.log(np.finfo(x.dtype).eps / 16)))
    return with_sign(grown / (grown + 2), x)


def sinh(x: Value) -> Value:
    half, series = _half_exp(abs(x)), x * x * approximate(x * x, _sinh_beyond_linear, 0, 1) * x + x
    return where(abs(x) < 1, series, with_sign(half - 0.25 / half, x))


def cosh(x: Value) -> Value:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def log(x: Value) -> Value:
    n, mantissa = _normalise(x)
    return _or_special(x, _log(n, mantissa - 1))


def log1p(x: Value) -> Value:
    """What rounding takes from 1 + x is given back to its mantissa."""
    total = 1 + x
    n, mantissa = _normalise(total)
    scale = _power_of_two(-where(n > 100, 100, n), x.dtype)
    result = _log(n, (x - (total - 1)) * scale + (mantissa - 1))
    return where(x.equals(0), x, _or_special(total, result))


def log_as_pair(x: Value) -> Pair:
    """ln x = n ln 2 + 2 s + ⅔ s³ + …, with the first three terms in pairs."""
    n, mantissa = _normalise(x)
    count, above, below = _as_float(n, x.dtype), mantissa - 1, mantissa + 1
    s = above / below
    s_low = (fma(-s, below, above) - s * (mantissa - (below - 1))) / below
    square = exact_product(s, s)
    cube = exact_product(square.high, s)
    (ln_2, ln_2_low), (third, third_low) = (split(c, x.dtype, 2) for c in (LN_2, Fraction(2, 3)))
    whole, cubic = exact_product(count, ln_2), exact_product(cube.high, third)
    low = (
        cube.high * square.high * approximate(square.high, _atanh_beyond_cubic, 0, _LARGEST_SQUARE)
    )
    low += cubic.low + cube.high * third_low + (cube.low + square.low * s) * third
    low += whole.low + count * ln_2_low + 2 * s_low * (1 + square.high * (1 + square.high))
    linear = exact_sum(whole.high, s + s)
    total = exact_sum(linear.high, cubic.high)
    high, low = exact_sum(total.high, low + linear.low + total.low)
    return Pair(_or_special(x, high), low)


def power(base: Value, exponent: Value) -> Value:
    """Schedules raise the step count to a power that is usually 1, which then costs nothing."""
    if exponent.known == 0.5:
        return where(base.equals(-math.inf), math.inf, abs(intrinsic("sqrt", base)))
    if exponent.known in (2, -1):
        return base * base if exponent.known == 2 else 1 / base
    if base.width == exponent.width == 1:
        return except_where(exponent.differs(1), base, lambda: from_library("pow", base, exponent))
    return except_where(exponent.differs(1), base, lambda: _power(base, exponent))


def cbrt(x: Value) -> Value:
    """One step of Newton's method mends the rounding of the logarithm."""
    size = abs(x)
    root = exp(log(size) * (1 / 3))
    mended = root + (size / (root * root) - root) * (1 / 3)
    return with_sign(where((root > 0) & (root < math.inf), mended, root), x)


def asinh(x: Value) -> Value:
    size = abs(x)
    return with_sign(_log1p_of_sum(size, x * x / (1 + intrinsic("sqrt", x * x + 1))), x)


def acosh(x: Value) -> Value:
    return where(x < 1, math.nan, _log1p_of_sum(x - 1, intrinsic("sqrt", (x - 1) * (x + 1))))


def atanh(x: Value) -> Value:
    return with_sign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)


def _power(base: Value, exponent: Value) -> Value:
    """|x|ʸ = exp(y ln |x|), and then C's rules for the signs and the infinities."""
    size = abs(base)
    logarithm = log_as_pair(size)
    high, low = exact_product(logarithm.high, exponent)
    result = exp_of_pair(Pair(high, low + logarithm.low * exponent))
    is_whole = intrinsic("trunc", exponent).equals(exponent)
    is_odd = is_whole & intrinsic("trunc", exponent * 0.5).differs(exponent * 0.5)
    result = where(is_odd, with_sign(result, base), result)
    result = where((base < 0) & (size < math.inf) & ~is_whole, math.nan, result)
    is_one = exponent.equals(0) | base.equals(1) | (size.equals(1) & abs(exponent).equals(math.inf))
    return where(is_one, 1, result)


def _log1p_of_sum(x: Value, nearly_x: Value) -> Value:
    """For a huge x the second term equals the first, but computing it may have overflowed."""
    huge = x > 1 / float(np.finfo(x.dtype).eps)
    result = log1p(where(huge, x, x + nearly_x))
    return where(huge, result + math.log(2), result)


def _half_exp(x: Value) -> Value:
    return exp_of_pair(Pair(x, x.code.constant(0, x.dtype)), halvings=1)


def _reduce(x: Value) -> tuple[Value, Pair]:
    """The whole number n, and the small r, for which x = n ln 2 + r."""
    shifted = fma(x, 1 / math.log(2), shift := rounder(x.dtype))
    count, (first, second) = shifted - shift, split(LN_2, x.dtype, 2)
    n = bits(shifted) - bits(x.code.constant(shift, x.dtype))
    return n, Pair(fma(count, -first, x), count * -second)


def _power_of_two(n: Value, dtype: np.dtype) -> Value:
    info = np.finfo(dtype)
    return (n + (info.maxexp - 1) << info.nmant).view(dtype)


def _normalise(x: Value) -> tuple[Value, Value]:
    """The whole number n, and the m near 1, for which x = 2ⁿ m."""
    digits = np.finfo(x.dtype).nmant
    n = (bits(x) - bits(x.code.constant(math.sqrt(0.5), x.dtype))) >> digits
    return n, (bits(x) - (n << digits)).view(x.dtype)


def _log(n: Value, excess: Value) -> Value:
    """ln(2ⁿ (1 + excess)) = n ln 2 + 2 atanh(s), where s = excess/(excess + 2)."""
    s, count = excess / (excess + 2), _as_float(n, excess.dtype)
    rest = s * s * approximate(s * s, _atanh_beyond_linear, 0, _LARGEST_SQUARE, 0.1)
    high, low = split(LN_2, excess.dtype, 2)
    return fma(count, high, fma(count, low, excess - s * (excess - rest)))


def _as_float(n: Value, dtype: np.dtype) -> Value:
    return n.cast(np.int32).cast(dtype)


def _or_special(x: Value, logarithm: Value) -> Value:
    tiny = float(np.finfo(x.dtype).tiny)
    special = where(abs(x) < tiny, x.code.constant(-math.inf, x.dtype), math.nan)
    return where(x >= tiny, where(x < math.inf, logarithm, x), special)


def _exp_beyond_linear(r: Decimal) -> tuple[Decimal, Decimal]:
    return (r.exp() - 1 - r) / r**2, r**2 / r.exp()


def _expm1_beyond_linear(r: Decimal) -> tuple[Decimal, Decimal]:
    return (r.exp() - 1 - r) / r**2, abs(r)


def _sinh_beyond_linear(square: Decimal) -> tuple[Decimal, Decimal]:
    x = square.sqrt()
    return ((x.exp() - (-x).exp()) / 2 - x) / x**3, square


def _atanh_beyond_linear(square: Decimal) -> tuple[Decimal, Decimal]:
    return sum((2 * square**k / (2 * k + 3) for k in range(20)), Decimal()), square / 2


def _atanh_beyond_cubic(square: Decimal) -> tuple[Decimal, Decimal]:
    """A power multiplies this error by its own logarithm, which can be 700."""
    return sum((2 * square**k / (2 * k + 5) for k in range(20)), Decimal()), 700 * square**2
