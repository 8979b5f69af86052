"""`td.scan`, with `lax.scan` as the oracle."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Compiles
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random

import tdjax as td
from tdjax.codegen import runtime
from tdjax.engine import loop

XS = np.array([0.5, -1, 2, 0.25], "float32")


def agree(function, *arguments, transform=lambda f: f):
    """`function(scan, *arguments)` gives the same tree, types and values with either scan."""
    with loop.fallbacks() as reasons:
        ours, theirs = (
            transform(functools.partial(function, scan))(*arguments) for scan in (td.scan, lax.scan)
        )
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for actual, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs)):
        assert jax.typeof(actual) == jax.typeof(expected)
        if jnp.issubdtype(actual.dtype, jax.dtypes.prng_key):
            actual, expected = random.key_data(actual), random.key_data(expected)
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)
    return " ".join(reasons)


def kernels(function, *arguments):
    text = jax.jit(functools.partial(function, td.scan)).lower(*arguments).as_text()
    assert "stablehlo.while" not in text
    return text.count(f"@{runtime.TARGET}")


def add(total, x):
    return total + x, total


def decay(scan, rate, xs):
    return scan(lambda total, x: (rate * total + x, total), 0.0, xs)


CALLS = {
    "an integer becomes a float": lambda scan: scan(add, 0, XS),
    "a float takes the dtype of the xs": lambda scan: scan(add, 0.0, XS),
    "weak types stay weak": lambda scan: scan(
        lambda c, _: ((c[0] + 1, c[1] / 2), (c, 1.0, True)), (0, 1.0), length=3
    ),
    "a strong carry becomes weak": lambda scan: scan(lambda c, x: (1.0, c), jnp.zeros(()), XS),
    "trees and None": lambda scan: scan(
        lambda c, x: ({"sum": c["sum"] + x[0], "none": None}, [x[1], (c, None)]),
        {"sum": np.zeros(2), "none": None},
        (XS, None),
        4,
    ),
    "only forwarded values": lambda scan: scan(lambda c, x: (c, x), (1, 2.0, XS), XS),
    "some forwarded values": lambda scan: scan(
        lambda c, x: ((c[0] + c[1], c[1], c[2] * x), (x, c[0])), (0.0, 2, 1.0), XS
    ),
    "nothing at all": lambda scan: scan(lambda c, x: (c, x), None, length=2),
    "no steps": lambda scan: scan(add, 0, XS[:0]),
    "a length of 0": lambda scan: scan(lambda c, _: (c + 1, c), 0, length=0),
    "keys in reverse": lambda scan: scan(
        lambda key, x: (random.fold_in(key, random.bits(x, (), "uint32")), key),
        random.key(0),
        random.split(random.key(1), 3),
        reverse=True,
        unroll=2,
    ),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_values_and_types_of_lax_scan(name, x64):
    with jax.enable_x64(x64):
        assert not agree(CALLS[name], transform=jax.jit if x64 else lambda f: f)


MISTAKES = {
    "no function": (None, 0, XS),
    "no length": (add, 0),
    "another length": (add, 0, XS, 3),
    "a negative length": (lambda c, _: (c + 1, c), 0, None, -1),
    "unequal lengths": (add, 0, (XS, XS[:2])),
    "a Python scalar as xs": (add, 0, 1.5),
    "a scalar array as xs": (add, 0, np.array(1.5)),
    "a string as the carry": (add, "zero", XS),
    "no pair": (lambda c, x: (c, x, x), 0, XS),
    "a new structure": (lambda c, x: ((c, c), x), 0, XS),
    "a new shape": (lambda c, x: (jnp.tile(c, 2), x), XS, XS),
    "a new dtype": (add, np.int32(0), XS),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_raises_the_error_of_lax_scan(name):
    def error(scan):
        with pytest.raises(Exception) as raised:
            scan(*MISTAKES[name])
        return raised.type, str(raised.value)

    assert error(td.scan) == error(lax.scan)


def total(function):
    return lambda *arguments: sum(each.sum() for each in function(*arguments))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(total(f), (0, 1)),
        lambda f: jax.jit(lambda *arguments: jax.jvp(f, arguments, arguments)),
        lambda f: lambda *arguments: jax.export.export(jax.jit(f))(*arguments).call(*arguments),
    ],
    ids=["grad", "jvp", "export"],
)
def test_a_step_that_closes_over_a_tracer_can_be_transformed(transform):
    assert not agree(decay, np.float32(0.9), XS, transform=transform)


def test_export_takes_a_symbolic_length():
    shapes = jax.export.symbolic_args_specs((XS,), "steps")
    assert not agree(
        lambda scan, xs: scan(add, 0, xs),
        XS,
        transform=lambda f: jax.export.export(jax.jit(f))(*shapes).call,
    )


def test_nested_maps_of_nested_scans_are_one_kernel():
    def function(scan, rates, xs):
        def outer(rate, xs):
            return scan(lambda c, x: jax.vmap(lambda c: decay(scan, rate, c * xs))(c + x), XS, xs)

        return jax.vmap(jax.vmap(outer, (0, None)), (None, 1))(rates, xs)

    arguments = XS[:3], np.outer(XS, XS[:2])
    assert not agree(function, *arguments, transform=jax.jit)
    assert kernels(function, *arguments) == 1


def test_a_step_may_use_a_named_axis():
    def function(scan, xs):
        return scan(lambda c, x: (c + lax.psum(x, "runs"), c), 0.0, xs)

    mapped = functools.partial(jax.vmap, axis_name="runs")
    assert agree(function, np.outer(XS, XS), transform=mapped)


def test_equal_steps_keep_their_own_derivative_rules():
    def slope(factor):
        identity = jax.custom_jvp(lambda x: x * 1)
        identity.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda x: td.scan(lambda c, _: (identity(c), None), x, length=2)[0])(1.0)

    assert (slope(2), slope(3)) == (4, 9)


def test_the_step_is_traced_as_often_as_by_lax_scan_and_sees_the_same_edits():
    def history(scan):
        traces, scale = [], 1

        def step(total, x):
            traces.append(jax.typeof(total))
            return total + scale * x, None

        first = scan(step, 0, XS)[0]
        scale = 2
        return first, scan(step, 0, XS)[0], scan(lambda c, x: step(c, x), 0, XS)[0], traces

    assert history(td.scan) == history(lax.scan)


@pytest.mark.parametrize(
    "call",
    [
        lambda xs: td.scan(add, 0, xs),
        lambda xs: decay(td.scan, xs[0], xs),
        lambda xs: jax.vmap(lambda rate: decay(td.scan, rate, xs))(xs),
        lambda xs: td.scan(lambda c, x: (jnp.sort(jnp.tile(c + x, 300))[::300], None), xs, xs),
    ],
    ids=["the same step", "an equal step", "vmap", "a fallback"],
)
def test_a_second_eager_call_compiles_nothing(call):
    call(jnp.asarray(XS))
    other = jnp.asarray(2 * XS)
    with Compiles() as compiles:
        call(other)
    assert compiles.count == 0


def test_without_jit_the_step_sees_concrete_values():
    with jax.disable_jit():
        assert td.scan(lambda c, x: (c + x if x > 0 else c, None), 0.0, XS)[0] == 2.75


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_debug_nans_finds_a_nan(transform):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        transform(lambda xs: td.scan(lambda c, x: (c + jnp.log(x), None), 0.0, xs))(XS)


def test_effects_happen_in_order(capsys):
    def step(_, x):
        return jax.debug.print("{}", x, ordered=True), None

    assert "side effect" in agree(lambda scan: scan(step, None, np.arange(3), reverse=True))
    jax.effects_barrier()
    assert capsys.readouterr().out.split() == ["2", "1", "0"] * 2


def test_a_step_may_write_to_a_reference():
    def function(scan):
        total = jax.new_ref(jnp.float32(0))
        scan(lambda _, x: (None, jax.ref.addupdate(total, (), x)), None, XS)
        return total[...]

    assert "a value of the type Ref" in agree(function)


FRESH_PROCESS = """
import jax, numpy as np, tdjax as td
from jax.sharding import PartitionSpec as P

xs, mesh = np.arange(8.0).reshape(4, 2), jax.make_mesh((2,), ("runs",))
total = lambda xs: td.scan(lambda c, x: (c + x, None), xs[0] * 0, xs)[0]
mapped = jax.shard_map(total, mesh=mesh, in_specs=P(None, "runs"), out_specs=P("runs"))
spread = jax.device_put(xs, jax.NamedSharding(mesh, P(None, "runs")))
for function in (mapped, jax.jit(mapped), total):
    assert function(spread).tolist() == [12, 16]
td.scan(lambda c, _: (jax.numpy.sort(c), None), np.arange(300.0), length=2)
"""


def test_shard_map_works_and_a_fallback_is_printed_by_default():
    """pytest replaces the log handlers, and JAX fixes the number of devices when it starts."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", FRESH_PROCESS]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert finished.stderr.count("with lax.scan") == 1
    assert "sorts more than 256" in finished.stderr


STARTS = [0, 1.5, np.int32(2), np.float32(0.5), XS[:3], XS[:0]]
UPDATES = [
    lambda own, other, x: own,
    lambda own, other, x: other,
    lambda own, other, x: own + 1,
    lambda own, other, x: own * x + jnp.sum(other),
    lambda own, other, x: jnp.where(x > 0, own, -own),
]


@settings(max_examples=25)
@given(
    parts=st.lists(st.tuples(*map(st.sampled_from, (STARTS, UPDATES))), min_size=1, max_size=3),
    length=st.sampled_from([4, 1, 0]),
    dtype=st.sampled_from(["float32", "int32"]),
    reverse=st.booleans(),
    mapped=st.booleans(),
    x64=st.booleans(),
)
def test_a_random_loop_has_the_result_or_the_error_of_lax_scan(
    parts, length, dtype, reverse, mapped, x64
):
    starts, updates = zip(*parts)
    xs = np.outer([2, -3], XS[:length]).astype(dtype)

    def step(carry, x):
        others = carry[1:] + carry[:1]
        return tuple(f(*pair, x) for f, *pair in zip(updates, carry, others)), (carry[0], x)

    def function(scan, xs):
        run = functools.partial(scan, step, starts, reverse=reverse)
        return jax.vmap(run)(xs) if mapped else run(xs[0])

    with jax.enable_x64(x64):
        try:
            jax.eval_shape(functools.partial(function, lax.scan), xs)
        except TypeError as expected:
            with pytest.raises(TypeError) as raised:
                function(td.scan, xs)
            assert str(raised.value) == str(expected)
        else:
            assert not agree(function, xs, transform=jax.jit)
