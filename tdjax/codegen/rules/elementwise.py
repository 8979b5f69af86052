"""Operations on each element alone, with JAX's meaning wherever LLVM's is undefined or differs."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdjax.codegen.elementary import exponential, floats, special, trigonometric
from tdjax.codegen.grammar import Equation
from tdjax.codegen.llvm.arrays import Array
from tdjax.codegen.llvm.indices import Indices
from tdjax.codegen.llvm.values import BOOL, Value, intrinsic, maximum, minimum, where
from tdjax.codegen.scope import Rule, Scope


def convert(x: Value, dtype: np.dtype) -> Value:
    """A float saturates at the limits of an integer type, and NaN becomes 0."""
    if dtype == BOOL and x.dtype != BOOL:
        return x.differs(0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.cast(dtype)
    limits = np.iinfo(dtype)
    too_large = x >= float(limits.max + 1)
    inside = where(x.differs(x) | too_large, 0, where(x < limits.min, limits.min, x))
    return where(too_large, limits.max, inside.cast(dtype))


def _safe_divisor(x: Value, y: Value) -> Value:
    """1 in place of a divisor that would trap: 0, or −1 under the most negative number."""
    overflows = x.equals(np.iinfo(x.dtype).min) & y.equals(-1) if x.dtype.kind == "i" else False
    return where(y.equals(0) | overflows, 1, y)


def _divide(x: Value, y: Value) -> Value:
    """An integer divided by 0 has all bits set."""
    return x / y if x.dtype.kind == "f" else where(y.equals(0), -1, x / _safe_divisor(x, y))


def _remainder(x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        return floats.remainder(x, y)
    return where(y.equals(0), x, x % _safe_divisor(x, y))


def _shift(move: Callable[[Value, Value], Value], kind: str) -> Callable[[Value, Value], Value]:
    """A shift by the whole width or more leaves 0, or copies of the sign."""

    def shift(x: Value, amount: Value) -> Value:
        size = x.dtype.itemsize
        amount = amount.cast(f"u{size}")
        moved = move(x.cast(f"{kind}{size}"), minimum(amount, 8 * size - 1))
        return (moved if kind == "i" else where(amount < 8 * size, moved, 0)).cast(x.dtype)

    return shift


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def _select(which: Value, *cases: Value) -> Value:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = where(which if which.dtype == BOOL else which >= number, case, result)
    return result


def _integer_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.code.constant(1, x.dtype)
    half = _integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


class _Operation(NamedTuple):
    """A `function` of the equation and an element of each operand, in about `cost` instructions."""

    function: Callable[..., Value]
    cost: int = 1


def _plain(function: Callable[..., Value], cost: int = 1) -> _Operation:
    return _Operation(lambda _, *values: function(*values), cost)


def is_elementwise(equation: Equation) -> bool:
    return equation.name in _OPERATIONS


def apply(equation: Equation, operands: Sequence[Array]) -> Array:
    (output,), (function, cost) = equation.outputs, _OPERATIONS[equation.name]
    operands = [each.broadcast(output.shape, range(len(each.shape))) for each in operands]

    def at(indices: Indices) -> Value:
        return function(equation, *(each.at(indices) for each in operands))

    wide, reads = any(each.wide for each in operands), (each.reads for each in operands)
    total = cost + sum(each.cost for each in operands)
    return Array(output.shape, output.dtype, wide, at, frozenset().union(*reads), total)


def _rule(scope: Scope, equation: Equation) -> Sequence[Array]:
    return [apply(equation, scope.operands(equation))]


_NAMES = {
    exponential: "exp exp2 expm1 log log1p cbrt sinh cosh tanh asinh acosh atanh",
    trigonometric: "sin cos tan asin acos atan atan2",
    special: "erf erfc erf_inv lgamma",
}

ELEMENTARY = ["pow", "logistic", *" ".join(_NAMES.values()).split()]

_OPERATIONS = {
    "add": _plain(operator.add),
    "add_any": _plain(operator.add),
    "sub": _plain(operator.sub),
    "mul": _plain(operator.mul),
    "div": _plain(_divide, 2),
    "rem": _plain(_remainder, 16),
    "neg": _plain(Value.__neg__),
    "abs": _plain(Value.__abs__),
    "sign": _plain(_sign, 2),
    "max": _plain(maximum, 2),
    "min": _plain(minimum, 2),
    "clamp": _plain(lambda low, x, high: minimum(maximum(x, low), high), 4),
    "and": _plain(operator.and_),
    "or": _plain(operator.or_),
    "xor": _plain(operator.xor),
    "not": _plain(Value.__invert__),
    "shift_left": _plain(_shift(operator.lshift, "u")),
    "shift_right_logical": _plain(_shift(operator.rshift, "u")),
    "shift_right_arithmetic": _plain(_shift(operator.rshift, "i")),
    "population_count": _plain(lambda x: intrinsic("ctpop", x), 4),
    "eq": _plain(Value.equals),
    "ne": _plain(Value.differs),
    "lt": _plain(operator.lt),
    "le": _plain(operator.le),
    "gt": _plain(operator.gt),
    "ge": _plain(operator.ge),
    "is_finite": _plain(lambda x: abs(x) < math.inf),
    "select_n": _plain(_select),
    "convert_element_type": _Operation(lambda equation, x: convert(x, equation.outputs[0].dtype)),
    "bitcast_convert_type": _Operation(lambda equation, x: x.view(equation.outputs[0].dtype)),
    "floor": _plain(lambda x: intrinsic("floor", x)),
    "ceil": _plain(lambda x: intrinsic("ceil", x)),
    "round": _Operation(
        lambda equation, x: intrinsic(
            "roundeven" if equation.params["rounding_method"] else "round", x
        )
    ),
    "square": _plain(lambda x: x * x),
    "one_minus_square": _plain(lambda x: (1 + x) * (1 - x), 3),
    "integer_pow": _Operation(lambda equation, x: _integer_power(x, equation.params["y"]), 2),
    "pow": _plain(lambda x, y: exponential.power(x, y.cast(x.dtype)), 64),
    "sqrt": _plain(lambda x: intrinsic("sqrt", x), 2),
    "rsqrt": _plain(lambda x: 1 / intrinsic("sqrt", x), 4),
    "logistic": _plain(lambda x: 1 / (1 + exponential.exp(-x)), 32),
    "nextafter": _plain(floats.next_after, 16),
    **{
        name: _plain(getattr(module, name), 32 if module is exponential else 48)
        for module, names in _NAMES.items()
        for name in names.split()
    },
}
RULES: dict[str, Rule] = dict.fromkeys(_OPERATIONS, _rule)
