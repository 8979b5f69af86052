"""The loop primitive under JAX's transformations, and where it gives way to `lax.scan`."""

import functools
import logging
import os
import subprocess
import sys
from random import Random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codegen.harness import differences, plain_scan
from codegen.programs import random_program
from jax import lax, random

from tdjax.codegen import compiler, runtime
from tdjax.engine import loop


def step(rate, carry, x):
    weights, count = carry
    error = x[0] - weights @ x
    return (weights + rate * error * x, count + 1), error


def learn(scan, rate, weights, xs):
    return scan(step, rate, (weights, jnp.int32(0)), xs)


def arguments(*batches):
    rng = np.random.default_rng(0)
    shapes = [(), (3,), (6, 3)]
    return [rng.random((*batch, *shape)) for batch, shape in zip(batches or [()] * 3, shapes)]


def agree(transform, *given, function=learn):
    ours, theirs = (transform(functools.partial(function, s)) for s in (loop.scan, plain_scan))
    assert not differences(ours(*given), theirs(*given), ulps=1e4)


def is_generated(function, *given):
    return runtime.TARGET in jax.jit(function).lower(*given).as_text()


generated = functools.partial(learn, loop.scan)


def total(function):
    return lambda *given: function(*given)[0][0].sum() + function(*given)[1].sum()


def in_a_scan(function):
    return lambda rate, w, xs: lax.scan(lambda w, _: (function(rate, w, xs)[0][0], w), w, length=2)


TRANSFORMS = {
    "eager": lambda f: f,
    "jit": jax.jit,
    "grad": lambda f: jax.jit(jax.grad(total(f), (0, 1, 2))),
    "grad of jit": lambda f: jax.grad(total(jax.jit(f))),
    "jvp": lambda f: jax.jit(lambda *given: jax.jvp(total(f), given, given)),
    "hessian": lambda f: jax.jit(jax.hessian(total(f))),
    "scan": lambda f: jax.jit(in_a_scan(f)),
    "checkpoint": lambda f: jax.jit(jax.value_and_grad(total(jax.checkpoint(f)))),
    "grad of vmap": lambda f: jax.jit(
        jax.grad(
            lambda rate, *rest: total(jax.vmap(f, (0, None, None)))(rate * jnp.arange(3), *rest)
        )
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transformation_gives_what_it_gives_for_a_plain_scan(name):
    agree(TRANSFORMS[name], *arguments())


@pytest.mark.parametrize("sizes", [(5, 3), (1, 1), (0, 3), (5, 0)])
def test_nested_maps_take_any_axes(sizes):
    rates, weights, xs = arguments(sizes[:1], sizes[::-1], sizes[1:])

    def mapped(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, 1, None)), (None, 0, 2), 1))

    given = rates, weights.swapaxes(1, 2), np.moveaxis(xs, 0, 2)
    agree(mapped, *given)
    assert is_generated(mapped(generated), *given) == (0 not in sizes)


@pytest.mark.parametrize("size", [0, 2])
def test_an_axis_that_no_result_depends_on_is_allowed(size):
    def function(scan, unused, x):
        return scan(lambda _, x, __: (-x, x), unused, x, length=3)

    agree(lambda f: jax.jit(jax.vmap(f, (0, None))), np.ones(size), np.ones(2), function=function)


@pytest.mark.parametrize("seed", range(2))
def test_a_random_program_agrees_in_the_layout_that_is_chosen(seed):
    program = random_program(Random(seed), 6)
    with loop.fallbacks() as reasons:
        assert not differences(program.run(loop.scan), program.run(plain_scan))
    assert not reasons


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
@pytest.mark.parametrize("generate", [True, False])
def test_a_window_is_moved_inside_the_rows(axes, generate):
    def window(start, count):
        digits = lambda _, number, x: (10 * number + x, ())  # noqa: E731
        options = {"start": start, "count": count, "generate": generate}
        return loop.scan(digits, (), jnp.int64(0), jnp.arange(1, 6), **options)[0]

    starts, counts = np.array([-3, 1, 4, 2**31 - 1]), np.array([-1, 2, 9, 2**31 - 1])
    given = [each if axis == 0 else each[1] for each, axis in zip((starts, counts), axes)]
    expected = {(0, None): [12, 23, 45, 45], (None, 0): [0, 23, 12345, 12345]}
    assert jax.jit(jax.vmap(window, axes))(*given).tolist() == expected.get(axes, expected[None, 0])


def test_a_window_of_no_rows_changes_nothing():
    assert loop.scan(lambda _, c, x: (c + x, ()), (), 2.0, jnp.zeros(0), count=3)[0] == 2


def test_a_step_may_close_over_traced_values_and_keys():
    fixed = random.key(3)

    def function(scan, scale, key):
        def draw(_, key, __):
            key, used = random.split(key)
            return key, scale * random.uniform(used) + random.uniform(fixed)

        key, ys = scan(draw, (), key, length=3)
        return random.key_data(key), ys

    given = np.arange(3.0), random.split(fixed, 3)
    agree(lambda f: jax.jit(jax.vmap(f)), *given, function=function)
    assert is_generated(jax.vmap(functools.partial(function, loop.scan)), *given)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda _, c, x: (jnp.tile(c, 2), ()), {"length": 2}, "carry"),
        (lambda _, c, x: (c.astype("float64"), ()), {"length": 2}, "carry"),
        (lambda _, c, x: (c, x), {"xs": (np.ones(9), np.ones(2))}, "9 steps needs"),
        (lambda _, c, x: (c, x), {"xs": np.ones(2), "count": 1}, "no ys"),
    ],
)
def test_shapes_that_would_lead_out_of_bounds_are_refused(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        loop.scan(function, (), np.ones(3, "float32"), **options)


@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion_is_respected(x64):
    def function(scan, key, xs):
        def noisy(key, carry, x):
            return carry + x * random.uniform(key, (3,), "float32") + lax.erf_inv(x), ()

        return scan(noisy, key, xs[0], xs, length=6, start=1, count=4)[0]

    given = random.split(random.key(0)), arguments()[2].astype("float32")
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        agree(lambda f: jax.jit(jax.vmap(f, (0, None))), *given, function=function)


def test_a_function_that_jax_expands_late_is_generated_and_differentiated():
    def function(scan, xs):
        return scan(lambda _, c, x: (c + x * jnp.searchsorted(xs, x), ()), (), xs[0], xs)[0]

    for transform in (jax.jit, lambda f: jax.jit(jax.grad(f))):
        agree(transform, np.arange(4.0), function=function)
    exported = jax.export.export(jax.jit(functools.partial(function, loop.scan)))(np.arange(4.0))
    assert exported.call(np.arange(4.0)) == 14


def test_without_jit_the_loop_is_plain():
    with jax.disable_jit():
        assert loop.scan(lambda _, x, __: (lax.neg(x), ()), (), 1.0, length=3)[0] == -1
        assert "tdjax_loop" not in str(jax.make_jaxpr(generated)(*arguments()))


def test_a_loop_that_was_traced_earlier_runs_without_jit():
    traced = jax.make_jaxpr(generated)(*arguments())
    with jax.disable_jit():
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *arguments())
    assert not differences(results, generated(*arguments()), ulps=1e4)


def test_call_applies_a_function_once():
    result = jax.jit(jax.vmap(lambda x: loop.call(lambda x: {"y": x.sum()}, x)))(np.eye(3) * 2)
    assert result["y"].tolist() == [2, 2, 2]


def test_a_loop_inside_a_call_keeps_its_own_kernel():
    def function(*given):
        return loop.call(jax.jit(generated), *given, quick=True)

    assert str(jax.make_jaxpr(function)(*arguments())).count("tdjax_loop") == 1


@pytest.mark.parametrize("platforms", [["cpu"], ["cpu", "cuda", "tpu"]])
def test_an_exported_program_needs_no_tdjax(platforms):
    function, given = jax.jit(jax.vmap(generated)), arguments((2,), (2,), (2,))
    expected = function(*given)
    exported = jax.export.export(function, platforms=platforms)(*given)
    assert "custom_call" not in exported.mlir_module()
    assert not differences(exported.call(*given), expected, ulps=1e4)


@pytest.mark.parametrize("shapes", [("b", "b, 3", "b, 6, 3"), ("2", "2, n", "2, t, n")])
def test_export_takes_symbolic_sizes(shapes):
    function, given = jax.jit(jax.vmap(generated)), arguments((2,), (2,), (2,))
    exported = jax.export.export(function)(*jax.export.symbolic_args_specs(tuple(given), shapes))
    assert not differences(exported.call(*given), function(*given), ulps=1e4)


SHARDED = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tdjax.engine import loop

total = jax.vmap(lambda xs: loop.scan(lambda _, c, x: (c + x, ()), (), xs[0] * 0, xs)[0])
xs = np.arange(48, dtype="float32").reshape(4, 6, 2)
results = [jax.jit(total)(jax.device_put(xs, jax.devices()[1]))]
results.append(jax.pmap(total)(xs.reshape(2, 2, 6, 2)))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("runs",), (kind,))
    for spec in (P("runs"), P(None, None, "runs")):
        spread = jax.device_put(xs, NamedSharding(mesh, spec))
        results += [jax.jit(total)(spread), total(spread)]
        with jax.set_mesh(mesh):
            results.append(jax.jit(total)(spread))
        assert not any(each.sharding.is_fully_replicated for each in results[-3:])
    by_hand = jax.shard_map(total, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    results.append(jax.jit(by_hand)(jax.device_put(xs, NamedSharding(mesh, P("runs")))))
for each in results:
    np.testing.assert_array_equal(np.reshape(np.asarray(each), (4, 2)), xs.sum(1))
"""


def test_inputs_may_be_spread_over_devices():
    """JAX fixes the number of devices when it starts, so this needs a process of its own."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


def large_product(x):
    return (jnp.tile(x, (300, 100)) @ jnp.tile(x, (300, 100)))[0, :3]


def reasons_for(function, x):
    with loop.fallbacks() as reasons:
        actual = jax.jit(lambda x: loop.scan(lambda _, x, __: (function(x), ()), (), x, length=1))(
            x
        )
    np.testing.assert_allclose(actual[0], jax.jit(function)(x))
    return " ".join(reasons)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.sort(jnp.tile(x, 99))[:3], "`jnp.sort(jnp.tile(x, 99))`, on line "),
        (lambda x: x + jnp.sort(jnp.tile(x, 99))[0], "of test_loop.py, sorts more than 256"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), "`jnp.linalg.eigvalsh(jnp.diag(x))`, on"),
        (lambda x: jnp.linalg.inv(jnp.eye(33) * x[0])[0, :3], "of shape (33, 33)"),
        (lambda x: lax.cond(x[0] > 0, large_product, jnp.negative, x), "large matrices"),
        (lambda x: x.astype("bfloat16").astype(x.dtype), "the dtype bfloat16"),
        (lambda x: x + random.bits(random.key(0, impl="rbg")), "the dtype key<rbg>"),
        (lambda x: x.at[1].apply(jnp.negative), "scatter in a form"),
        (lambda x: jax.debug.callback(lambda: None) or x, "a side effect"),
        (large_product, "large matrices"),
    ],
)
def test_a_step_without_code_falls_back_and_says_why(function, reason):
    assert reason in reasons_for(function, np.array([3.0, 1, 2]))


def test_a_reason_is_logged_once_if_nobody_collects_it(caplog):
    with caplog.at_level(logging.WARNING, "tdjax"):
        for _ in range(2):
            loop.scan(lambda _, x, __: (lax.bessel_i0e(x), ()), (), np.ones(2), length=1)
    assert caplog.text.count("because `lax.bessel_i0e(x)`, on line") == 1


@pytest.fixture
def unstarted(monkeypatch):
    monkeypatch.setattr(runtime, "_start", functools.cache(runtime._start.__wrapped__))


def test_without_llvmlite_the_loop_falls_back(unstarted, monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(compiler, "_llvm", compiler._llvm.__wrapped__)
    assert "llvmlite cannot be loaded" in reasons_for(jnp.negative, np.ones(2))


def test_a_refused_handler_falls_back(unstarted, monkeypatch):
    future = runtime._HANDLER.replace("i32 0, i32 3, i32 0", "i32 99, i32 0, i32 0")
    monkeypatch.setattr(runtime, "_HANDLER", future)
    monkeypatch.setattr(runtime, "TARGET", "tdjax_refused")
    assert "jaxlib refused" in reasons_for(jnp.negative, np.ones(2))
