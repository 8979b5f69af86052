"""The accuracy of the functions that the generator computes itself."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from tdjax.engine import loop

EXTENDED = np.finfo(np.longdouble).nmant > 52
# The most units in the last place by which each function may miss the true value.
ULPS = {"exp": 2, "exp2": 1, "expm1": 2, "log": 2, "log1p": 2, "pow": 1.5, "cbrt": 2, "rem": 0}
ULPS |= {"sinh": 2, "cosh": 2, "tanh": 3, "asinh": 3, "acosh": 3, "atanh": 3}
ULPS |= {"sin": 3, "cos": 3, "tan": 5, "asin": 3, "acos": 3, "atan": 3, "atan2": 3}
ULPS |= {"erf": 3, "erfc": 3, "erf_inv": 3, "lgamma": 3}
IN_NUMPY = {"pow": np.power, "rem": np.fmod}
IN_MPMATH = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "loggamma"}


def arguments(name, dtype, count):
    """They cover the function's domain, and crowd where it is hard to compute."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)

    def between(low, high):
        return rng.uniform(low, high, count)

    signs, small = rng.choice([-1, 1], count), 10 ** between(-30, 0)
    anywhere, near_one = (
        2 ** between(info.minexp, info.maxexp - 0.01),
        1 - info.eps ** between(0, 1),
    )
    exponents = between(np.log(info.tiny) + 0.01, np.log(info.max) - 0.01)
    zeros = np.round(10 ** between(0, 9)) * (np.pi / 2)
    if name == "pow":
        bases = np.concatenate([anywhere, between(0.5, 2), -between(2, 9)]).astype(dtype)
        powers = np.tile(0.99 * exponents, 3) / np.log(np.abs(bases))
        return [bases, np.where(bases < 0, np.trunc(powers), powers).astype(dtype)]
    if name in ("atan2", "rem"):
        return [(between(-1, 1) * 10 ** between(-5, 5)).astype(dtype) for _ in range(2)]
    ranges = {
        "exp exp2 expm1 sinh cosh": [exponents, signs * small, between(-3, 3)],
        "log": [anywhere, between(0.5, 2)],
        "log1p": [anywhere, signs * small, -near_one, between(-1, 2)],
        "tanh erf atan asinh cbrt": [signs * anywhere, between(-7, 7), between(-1, 1)],
        "acosh": [1 + anywhere, between(1, 3)],
        "sin cos tan": [signs * 10 ** between(-3, 12), zeros, small, between(-7, 7)],
        "asin acos atanh erf_inv": [between(-0.999, 0.999), small / 2, signs * near_one],
        "erfc": [between(-4, np.sqrt(-np.log(info.tiny)) - 0.3), between(-1, 2)],
        "lgamma": [small, 10 ** between(0, 30), between(0, 9), 1 + near_one, near_one],
    }
    (parts,) = (parts for names, parts in ranges.items() if name in names.split())
    return [np.concatenate(parts).astype(dtype)]


def generated(function, *operands):
    with loop.fallbacks() as reasons:
        result = loop.scan(lambda x, *_: ((), function(*x)), operands, (), length=1)[1][0]
    assert not reasons
    return np.asarray(result)


def errors(name, dtype, count):
    """In units in the last place of the true value."""
    operands = arguments(name, dtype, count // 200 if name in IN_MPMATH else count)
    if name in IN_MPMATH:
        with mpmath.workdps(25):
            function = getattr(mpmath, IN_MPMATH[name])
            # Beyond 100, erf is 1 in any dtype, and mpmath is slow to find that.
            values = operands[0].clip(-100, 100) if name == "erf" else operands[0]
            exact = np.array([str(function(x)) for x in values.tolist()], np.longdouble)
    else:
        function = IN_NUMPY.get(name) or getattr(np, name)
        exact = function(*(each.astype(np.longdouble) for each in operands))
    actual = generated(getattr(lax, name), *operands)
    with np.errstate(over="ignore"):  # XLA flushes what is too small to be normal.
        unit = np.maximum(np.spacing(np.abs(exact).astype(dtype)), np.finfo(dtype).tiny)
    return np.abs(actual - exact) / unit


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ULPS)
def test_a_function_is_accurate_to_a_few_units_in_the_last_place(name, dtype):
    # Where a long double is only a double, the reference has an error of its own.
    assert errors(name, dtype, 20_000).max() <= ULPS[name] + (not EXTENDED)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_results_that_people_know_by_heart_are_exact(dtype):
    bases, powers = (x.ravel().astype(dtype) for x in np.mgrid[-12:13, 0:7])
    assert (generated(lax.pow, bases, powers) == bases.astype(int) ** powers.astype(int)).all()
    assert (generated(lambda x: lax.pow(x * x, 0 * x + 0.5), bases) == abs(bases)).all()
    assert (generated(lax.exp2, bases) == 2**bases).all()

    def ones(zero):
        at_zero = [each(zero) for each in (lax.exp, lax.cos, lax.cosh, lax.erfc)]
        far_out = [lax.tanh(zero + 20), lax.erf(zero + 7), -lax.expm1(zero - 40)]
        turns = [lax.sin(zero + np.pi / 2), -lax.cos(zero + np.pi)]
        return jnp.stack([*at_zero, *far_out, *turns, 1 + lax.lgamma(zero + 2)])

    assert generated(ones, np.zeros(3, dtype))[:, 0].tolist() == [1] * 10
    assert generated(lax.cos, np.linspace(-1e-3, 1e-3, 9999, dtype=dtype)).max() == 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_numbers_too_small_to_be_normal_are_zero_as_in_xla(dtype):
    def function(tiny, below):
        return jnp.stack(
            [tiny * 0.25, below * 1e20, jnp.exp(jnp.log(tiny) - 3), 1 / jnp.log(below)]
        )

    tiny = np.full(3, np.finfo(dtype).tiny)
    assert not np.asarray(jax.jit(function)(tiny, tiny / 4)).any()
    assert not np.asarray(jax.jit(lambda *x: loop.call(function, *x))(tiny, tiny / 4)).any()


@pytest.mark.float32
def test_a_compensated_sum_keeps_its_compensation():
    def add(_, carry, x):
        total, lost = carry
        after = total + (x - lost)
        return (after, (after - total) - (x - lost)), ()

    start = np.float32(1), np.float32(0)
    (total, _), _ = loop.scan(add, (), start, np.full(1024, 2**-30, np.float32))
    assert total == 1 + 2**-20
