"""Polynomials that match a function to the precision of a dtype."""

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from tdjax.codegen.llvm.values import Value

# It gives a function's value at a point, and the relative error of the final result that an error
# of 1 in that value would cause.
Target = Callable[[Decimal], tuple[Decimal, Decimal]]

_POINTS = 64
_MOST_IN_ONE_CHAIN = 8


def approximate(x: Value, target: Target, low: float, high: float, ulps: float = 0.25) -> Value:
    """The target at x, which lies from `low` to `high`, to so many units in the last place."""
    return _evaluate(x, _fit(target, low, high, ulps * float(np.finfo(x.dtype).eps)))


def _evaluate(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule. The even and odd powers of a long polynomial do not wait for each other."""

    def horner(x: Value, some: Sequence[float]) -> Value:
        last = x.code.constant(some[-1], x.dtype)
        return functools.reduce(lambda total, each: total * x + each, some[-2::-1], last)

    if len(coefficients) <= _MOST_IN_ONE_CHAIN:
        return horner(x, coefficients)
    rest = horner(x * x, coefficients[3::2]) * x + horner(x * x, coefficients[2::2])
    return (rest * x + coefficients[1]) * x + coefficients[0]


@functools.cache
def _fit(target: Target, low: float, high: float, tolerance: float) -> list[float]:
    """The coefficients of the lowest degree that will do, by weighted least squares.

    Forsythe's recurrence gives polynomials that are orthogonal on the points, so each further
    degree only takes its share out of the error that is left.
    """
    angles = (np.arange(_POINTS) + 0.5) * math.pi / _POINTS
    with decimal.localcontext(decimal.Context(prec=50)):
        points = np.array([Decimal(x) for x in low + (high - low) * (1 - np.cos(angles)) / 2])
        values, weights = np.array(list(map(target, points))).T
        # Each polynomial is held as its weighted values at the points, and as its coefficients.
        error, total = values * weights, np.zeros(_POINTS, object)
        basis, powers = weights, np.eye(1, _POINTS, dtype=object)[0]
        last_basis, last_powers, last_norm = 0, 0, 1
        for degree in range(_POINTS):
            norm = basis @ basis
            share = error @ basis / norm
            error, total = error - share * basis, total + share * powers
            if abs(error).max() < tolerance:
                return [float(each) for each in total[: degree + 1]]
            centre, ratio = points * basis @ basis / norm, norm / last_norm
            basis, last_basis = (points - centre) * basis - ratio * last_basis, basis
            powers, last_powers = np.roll(powers, 1) - centre * powers - ratio * last_powers, powers
            last_norm = norm
    raise ArithmeticError(f"No polynomial matches {target.__name__} from {low} to {high}.")
