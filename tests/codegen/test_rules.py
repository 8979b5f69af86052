"""Every rule and rewrite against plain JAX, on the values where LLVM's meaning differs."""

import functools
import gc
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codegen.harness import Batched, Program, check
from jax import lax, random
from jax.extend.core import Primitive

from tdjax.codegen import flatten
from tdjax.codegen.layout import Layout
from tdjax.codegen.rewrites import REWRITES
from tdjax.codegen.rules import RULES

SETTINGS = [(Layout(1, 0, 0), 32, "end"), (Layout(4, 1, 0), 16, "start")]
RUNS = 5
INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
EVERY_DTYPE = ["bool", *INTEGERS, "float32", "float64"]


def once(function, *arrays):
    """A loop of one step, whose arguments all differ between the runs."""
    constants = [Batched(array, 1) for array in arrays]
    return Program(lambda given, *_: ([], function(*given)), constants, sizes=(len(arrays[0]),))


def apply(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split()}


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        info = np.iinfo(dtype)
        near = np.array([0, 1, -1, 2, -7, 100, info.bits - 1, info.bits, info.bits + 1])
        return np.append(near.astype(dtype), np.array([info.min, info.max], dtype))
    numbers = [0, -0.0, 1, -1, 0.5, -2.5, 3.5, 1e-9, 0.3, -200, 3e9, -3e9, 2.0**63, 1e30]
    return np.array([*numbers, math.inf, -math.inf, math.nan], dtype)


def pairs(dtype):
    """Two arrays in which every edge meets every other."""
    return np.meshgrid(edges(dtype), edges(dtype))


def of_any_dtype(x, y):
    results = apply("eq ne lt le gt ge max min", x, y)
    results |= {f"to {dtype}": x.astype(dtype) for dtype in EVERY_DTYPE}
    results |= {"clamp": lax.clamp(x[2 % len(x)], x, y), "select": lax.select(x < y, y, x)}
    results |= {"reduce_max": x.max(), "reduce_min": x[:-1].min()}
    return results | {"argmax": jnp.maximum(x, y).argmax(), "argmin": x[::-1].argmin()}


def of_bits(x, y):
    results = apply("bitwise_and bitwise_or bitwise_xor", x, y) | apply("bitwise_not", x)
    return results | apply("reduce_and reduce_or reduce_xor", x ^ y, [0]) | {"dot": x @ y}


def of_numbers(x, y):
    results = apply("add sub mul div rem", x, y) | apply("neg sign square", x)
    results |= {
        "abs": abs(x),
        "floor_divide": x // 3,
        "bits": lax.bitcast_convert_type(x, "u" + str(x.itemsize)),
    }
    return results | {f"power {n}": lax.integer_pow(x, n) for n in (0, 1, 3)}


def integers(*dtypes):
    def function(*arrays):
        results = {}
        for dtype, x, y in zip(dtypes, arrays[::2], arrays[1::2]):
            results[dtype] = of_any_dtype(x, y) | of_bits(x, y)
            if dtype != "bool":
                results[dtype] |= of_numbers(x, y) | apply("population_count", x)
                results[dtype] |= apply(
                    "shift_left shift_right_logical shift_right_arithmetic", x, y
                )
                results[dtype] |= apply("cumsum cumprod cummax cummin", x ^ y)
        return results

    arrays = [np.resize(array, (11, array.shape[1])) for dtype in dtypes for array in pairs(dtype)]
    return once(function, *arrays)


def floats(dtype):
    def function(x, y):
        results = of_any_dtype(x, y) | of_numbers(x, y) | apply("pow atan2 nextafter", x, y)
        results |= apply("is_finite floor ceil round sqrt rsqrt cbrt exp exp2 expm1 log log1p", x)
        results |= apply("sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh", x)
        results |= apply("logistic erf erfc erf_inv", x) | apply("cummax cummin", x)
        if hasattr(lax, "fmuladd"):
            results |= apply("fmuladd", x, x, abs(y))
        ordered = jnp.array([-math.inf, -1, 0, 0.5, math.inf, math.nan], dtype)
        results |= {side: jnp.searchsorted(ordered, x, side) for side in ("left", "right")}
        results |= {
            "to even": jnp.round(x),
            "inverse": x**-2,
            "whole power": lax.pow(x, jnp.int32(3)),
        }
        return results | {"slope": jax.grad(lambda x: (jnp.tanh(x) * x).sum())(jnp.clip(y, -1, 1))}

    return once(function, *pairs(dtype))


def draws():
    def function(seed, words, weights):
        key, wrapped = random.key(seed), random.wrap_key_data(words)
        keys = random.split(random.fold_in(key, seed), 3)
        return {
            "words": random.key_data(random.split(wrapped, (2, 3))),
            "bits": [random.bits(key, (3,), dtype) for dtype in ("uint8", "uint64")],
            "uniform": random.uniform(keys[seed % 3], (2, 9), "float32"),
            "normal": random.normal(random.clone(wrapped), (5,)),
            "randint": random.randint(words, (), -3, seed % 50, "int32"),
            "choice": random.choice(keys[0], 7, (2,), p=weights),
            "categorical": random.categorical(keys[1], jnp.log(weights)),
            "bernoulli": jax.vmap(random.bernoulli)(keys, weights[:3]),
        }

    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(RUNS, 2), dtype=np.uint32)
    return once(function, np.array([0, 1, -1, 2**40 + 5, 77]), words, rng.random((RUNS, 7)))


def distributions():
    def function(seed, shapes):
        key = random.key(seed)
        return {
            "gamma": [random.gamma(key, shapes), jnp.exp(random.loggamma(key, shapes[0], (2, 2)))],
            "dirichlet": random.dirichlet(key, shapes),
            "poisson": random.poisson(key, jnp.append(20 * shapes, 0)),
            "permutation": random.permutation(key, 11),
            "quantile": jax.scipy.special.ndtri(shapes / 20),
            "lgamma": 9 + lax.lgamma(shapes - 1),
            "digamma": 99 + lax.digamma(jnp.append(shapes - 1, -2)),
        }

    return once(function, np.arange(RUNS), np.geomspace(0.05, 9, 3 * RUNS).reshape(3, RUNS).T)


def sorting():
    def function(x, y):
        return {
            "sort": [jnp.argsort(x), jnp.argsort(y > 0, 0), jnp.sort(y, 1, descending=True)],
            "two keys": lax.sort((y[0] // 4, y[1].astype("uint8") % 2, y[2]), num_keys=2),
            "top": [lax.top_k(x, 9)[1], lax.top_k(y, 2), lax.top_k(y.astype("int8"), 0)],
        }

    rng = np.random.default_rng(4)
    shuffled = np.stack([rng.permutation(np.tile(edges("float32"), 2)) for _ in range(RUNS)])
    return once(function, shuffled, *whole_numbers((3, 9)))


def solves():
    def function(a, b):
        square = a @ a.T + jnp.eye(5)
        results = {
            "solve": [jnp.linalg.solve(a, b), jnp.linalg.slogdet(a), jnp.diag(a)],
            "cholesky": [lax.linalg.cholesky(x, symmetrize_input=False) for x in (square, -square)],
            "lu": [lax.linalg.lu(x) for x in (b, b.T, jnp.stack([a, a.at[:, 0].set(0)]))],
            "pivots": lax.linalg.lu_pivots_to_permutation(lax.linalg.lu(b)[1], 5),
        }
        for flags in itertools.product([False, True], repeat=3):
            options = dict(zip(["left_side", "lower", "transpose_a"], flags))
            side = jnp.tile(b, (1, 1 + 2 * flags[1]))
            results[str(flags)] = lax.linalg.triangular_solve(
                a, side if flags[0] else side.T, unit_diagonal=flags[0] == flags[2], **options
            )
        return results

    rng = np.random.default_rng(5)
    return once(function, rng.normal(size=(RUNS, 5, 5)), rng.normal(size=(RUNS, 5, 2)))


def whole_numbers(*shapes):
    """Sums and products of these are exact in any order."""
    rng = np.random.default_rng(1)
    return [rng.integers(-9, 10, (RUNS, *shape)).astype(np.float32) for shape in shapes]


def shapes():
    def function(x, y):
        return {
            "transpose": x.transpose(2, 0, 1),
            "reshape": [x.reshape(11, 6), (x + 1)[:, None], lax.reshape(x, (66,), (1, 2, 0))],
            "slice": [x[1, :, 1::3], lax.slice(y, [2], [70], [9]), x[:, :0]],
            "rev": [x[:, ::-1, ::-1], y[::-1]],
            "iota": lax.broadcasted_iota("float32", x.shape, 1) + x,
            "concatenate": jnp.concatenate([x, x[..., :0], -x[..., :2]], 2),
            "pad": lax.pad(x, y[0], [(1, 0, 0), (-1, 2, 1), (-3, -4, 2)]),
            "stack": [jnp.stack([y, -y], 1), *jnp.unstack(x, axis=1), *jnp.split(y, [3, 40])],
            "tile": jnp.tile(x[0], (2, 2)),
            "empty": lax.empty((3,), "float32").at[:].set(y[:3]),
            "sums": [x.sum(axes) for axes in [(), 0, 1, 2, (0, 2), None]] + [x[:, :0].sum(1)],
            "products": [x.prod(1), y @ y, x[0] @ x[1].T, x[0].T @ x[1], x[0, :, :0] @ x[1, :0]],
            "batched": jnp.einsum("bij,bkj->bki", x, x[::-1]),
            "running": [lax.cumsum(x, 2, reverse=True), lax.cumprod(x, 1), x.argmax(1)],
        }

    return once(function, *whole_numbers((2, 3, 11), (70,)))


def indexing():
    def function(x, small, at, huge):
        results = {
            "slice": [lax.dynamic_slice(x, at[:2], (2, 9)), lax.dynamic_slice(small, huge, (2,))],
            "update": lax.dynamic_update_slice(x, -x[:2, :9], at[2:4]),
            "along": jnp.take_along_axis(x, at[:4, None], 1),
        }
        for mode in ("clip", "fill", "promise_in_bounds"):
            results[mode] = [each.get(mode=mode) for each in (x.at[at], x.at[at, at], small.at[at])]
        for mode, verb in itertools.product(["clip", "drop"], ["set", "add"]):
            places = [(x.at[at], x[0]), (x.at[:, at], x[:, :6]), (small.at[at], x[1, :6])]
            results[mode, verb] = [getattr(each, verb)(new, mode=mode) for each, new in places]
        for verb in ("subtract", "multiply", "max", "min"):
            results[verb] = getattr(x.at[at, at[::-1]], verb)(x[2, :6])
        return {str(name): each for name, each in results.items()}

    at = np.random.default_rng(2).integers(-6, 13, (RUNS, 6)).astype(np.int32)
    at[0, ::2], at[1, 1::2] = 2**31 - 1, -(2**31)
    huge = np.array([[0], [1], [2], [2**32 - 1], [2**31]], np.uint32)
    return once(function, *whole_numbers((4, 11), (3,)), at, huge)


def control():
    def function(x, n):
        def count_down(x, n):
            def halve(state):
                n, x = state
                return n - 1, lax.cond(n % 2 == 0, lambda x: x.at[n].add(1), lambda x: x[::-1], x)

            return lax.while_loop(lambda state: state[0] > 0, halve, (n, x))[1]

        def running(x):
            def add(total, row):
                return lax.cond(row[0] > 0, lambda: total + row, lambda: total), total[::-1]

            return lax.scan(add, x[:7], x.reshape(10, 7), reverse=True)[1].ravel()

        branches = [lambda x: x, lambda x: count_down(x, n + 3), running]
        return {
            "switch": lax.switch(n, branches, x),
            "while": count_down(x, n),
            "nested": lax.fori_loop(0, n, lambda i, x: lax.switch(i, branches, x), x),
            "slope": jax.grad(lambda x: lax.cond(n > 0, lambda x: x @ x, jnp.sum, x))(x),
            "no steps": lax.scan(lambda x, _: (-x, x), x, length=0),
        }

    return once(function, *whole_numbers((70,)), np.array([1, -4, 2, 0, 5], np.int32))


def in_place():
    """Each result goes where an old value lies that another result still needs."""

    def step(_, carry, x):
        a, b, c, d, e, f, g, h = carry
        changed = e.at[x[0], 2].add(1)
        moved = lax.dynamic_update_slice(f, f[:3], (x[0], x[0]))
        swapped = lax.cond(x[0] > 3, lambda g, h: (h, g), lambda g, h: (g, h + g.T), g, h)
        return [b, a, c.T + d, c - d[0], changed, moved, *swapped], [e, changed, changed, a[::-1]]

    rows = np.random.default_rng(3).integers(0, 9, (RUNS, 4)).astype(np.int32)
    carry = [Batched(each, 1) for each in whole_numbers(*[(9, 9)] * 8)]
    return Program(step, (), carry, [Batched(rows, 1)], (RUNS,), 4)


# A case makes a program, and says by how many units in the last place the results may differ.
CASES = {
    "narrow integers": (functools.partial(integers, "bool", "int8", "uint16"), 0),
    "wide integers": (functools.partial(integers, "int32", "uint64"), 0),
    "float32": (functools.partial(floats, "float32"), 16),
    "float64": (functools.partial(floats, "float64"), 16),
    "draws": (draws, 64),
    "distributions": (distributions, 256),
    "sorting": (sorting, 0),
    "solves": (solves, 1e4),
    "shapes": (shapes, 0),
    "indexing": (indexing, 0),
    "control": (control, 0),
    "in place": (in_place, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_agrees_with_jax(name):
    make, ulps = CASES[name]
    check(make(), SETTINGS, ulps)


def test_the_older_stream_of_random_numbers_agrees_too():
    with jax.threefry_partitionable(False):
        check(draws(), SETTINGS[1:], 64)


def test_every_rule_and_rewrite_has_a_case(monkeypatch):
    seen, add = set(), flatten._Flattener._add

    def record(self, equation, inputs):
        seen.add(equation.primitive.name)
        return add(self, equation, inputs)

    monkeypatch.setattr(flatten._Flattener, "_add", record)
    for make, _ in CASES.values():
        make().loop()
    in_this_jax = {each.name for each in gc.get_objects() if issubclass(type(each), Primitive)}
    if jax.__version_info__ < (0, 11):  # It exists there, but no function of JAX's uses it.
        in_this_jax.discard("call_hi_primitive")
    else:  # There, no traced program holds it.
        in_this_jax.discard("empty2")
    in_this_jax -= {"tdjax_loop", "tdjax_loop_jvp"}  # The engine's tests cover its own rewrites.
    assert {*RULES, *REWRITES} & in_this_jax <= seen
