"""The error function, its complement and its inverse, and the logarithm of the gamma function."""

import math
from decimal import Decimal
from statistics import NormalDist

import numpy as np

from tdjax.codegen.elementary.exponential import exp_of_pair, log, log_as_pair, moderate_expm1
from tdjax.codegen.elementary.floats import (
    PI,
    at_most,
    exact_product,
    except_where,
    fma,
    from_library,
    with_sign,
)
from tdjax.codegen.elementary.polynomials import approximate
from tdjax.codegen.llvm.values import Value, intrinsic, where

# Stirling's series has the coefficients B₂ₖ/(2k (2k − 1)). These are their inverses.
_STIRLING = (12, -360, 1260, -1680, 1188)


def erf(x: Value) -> Value:
    """erf x = 1 − exp(−x q(x)), where q is smooth. Beyond the bound it rounds to 1."""
    bound = math.sqrt(-math.log(np.finfo(x.dtype).eps)) + 0.2
    size = at_most(abs(x), bound)
    result = moderate_expm1(-size * approximate(size, _erf_exponent, 0, bound))
    return with_sign(where(size.equals(bound), 1, result), x)


def erfc(x: Value) -> Value:
    """erfc x = exp(−x²) q(t)/(x + 2), where t = x/(x + 2) − ½ brings infinity close."""
    size = at_most(abs(x), 28)
    scaled = approximate(size / (size + 2) - 0.5, _erfc_factor, -0.5, 0.44) / (size + 2)
    result = exp_of_pair(exact_product(size, -size)) * scaled
    return where(x < 0, 2 - result, result)


def erf_inv(x: Value) -> Value:
    """It is x times a smooth function of w = −ln(1 − x²), or of √w in the tails (Giles, 2011)."""
    w = -log(fma(-x, x, 1))

    def tails() -> Value:
        last = math.sqrt(-math.log(np.finfo(x.dtype).eps)) - 4
        ratio = approximate(intrinsic("sqrt", w) - 4, _erf_inv_in_the_tails, 6**0.5 - 4, last)
        return where(w < math.inf, ratio, w)

    return x * except_where(w > 6, approximate(w - 3, _erf_inv_in_the_middle, -3, 3), tails)


def lgamma(x: Value) -> Value:
    """From 1 to 3 its two zeros are factored out, and from there on Stirling's formula serves."""
    is_small, logarithm = x < 1, log_as_pair(x)
    first, second = where(is_small, x, x - 1), where(is_small, x - 1, x - 2)
    middle = first * second * approximate(second, _lgamma_without_zeros, -1, 1)
    inverse = 1 / x
    correction = inverse * approximate(inverse * inverse, _stirling_correction, 0, 1 / 9)
    constant = (math.log(2 * math.pi) - 1) / 2
    large = (x - 0.5) * (logarithm.high - 1 + logarithm.low) + (constant + correction)
    result = where(is_small, middle - logarithm.low - logarithm.high, where(x < 3, middle, large))
    return except_where(x < 0, result, lambda: from_library("lgamma", x))


def _scaled_erfc(x: Decimal) -> Decimal:
    """exp(x²) erfc x, from the series for erf, or else from Laplace's continued fraction."""
    total = Decimal(1)
    if x < 3:
        for k in range(70, 0, -1):
            total = 1 + total * 2 * x * x / (2 * k + 1)
        return (x * x).exp() - 2 * x * total / PI.sqrt()
    for k in range(70, 0, -1):
        total = x + k / (2 * total)
    return 1 / (total * PI.sqrt())


def _erf_exponent(x: Decimal) -> tuple[Decimal, Decimal]:
    complement = _scaled_erfc(x) / (x * x).exp()
    return -complement.ln() / x, x * complement / (1 - complement)


def _erfc_factor(t: Decimal) -> tuple[Decimal, Decimal]:
    x = (2 + 4 * t) / (1 - 2 * t)
    value = _scaled_erfc(x) * (x + 2)
    return value, 1 / value


def _erf_inv_over_x(w: Decimal) -> tuple[Decimal, Decimal]:
    """One step of Newton's method doubles the digits of the normal quantile."""
    x = (1 - (-w).exp()).sqrt()
    y = Decimal(-NormalDist().inv_cdf(float(1 - x) / 2) / math.sqrt(2))
    y += (_scaled_erfc(y) - (1 - x) * (y * y).exp()) * PI.sqrt() / 2
    return y / x, x / y


def _erf_inv_in_the_middle(t: Decimal) -> tuple[Decimal, Decimal]:
    return _erf_inv_over_x(t + 3)


def _erf_inv_in_the_tails(t: Decimal) -> tuple[Decimal, Decimal]:
    return _erf_inv_over_x((t + 4) ** 2)


def _stirling(x: Decimal) -> Decimal:
    return (x - Decimal("0.5")) * x.ln() - x + (2 * PI).ln() / 2


def _lgamma(x: Decimal) -> Decimal:
    """Γ(x) = Γ(x + 200)/(x (x + 1) … (x + 199)), and that far out five terms are plenty."""
    far = x + 200
    series = sum(1 / (each * far ** (2 * k + 1)) for k, each in enumerate(_STIRLING))
    return _stirling(far) + series - math.prod((x + k for k in range(200)), start=Decimal(1)).ln()


def _lgamma_without_zeros(t: Decimal) -> tuple[Decimal, Decimal]:
    value = _lgamma(t + 2) / (t * (t + 1))
    return value, 1 / value


def _stirling_correction(inverse_square: Decimal) -> tuple[Decimal, Decimal]:
    x = 1 / inverse_square.sqrt()
    return x * (_lgamma(x) - _stirling(x)), 2 / x
