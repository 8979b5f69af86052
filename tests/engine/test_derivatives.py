"""Derivatives of the generated loop, against those of `lax.scan`."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tdjax as td
from tdjax.codegen import runtime
from tdjax.engine import loop


@jax.custom_vjp
def clip_gradient(x):
    return x


clip_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.01, 0.01),))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, tangent: (jnp.round(x[0]), tangent[0]))


def loss(scan, rate, weights, xs, through=lambda x: x):
    """It has a whole number, a branch, ys, and a sum that no rate changes."""

    def step(carry, x):
        weights, count, total, seen = carry
        error = through(x[0] - jnp.tanh(weights @ x))
        total, seen = lax.cond(
            count % 3 == 0, lambda: (total + error**2, seen + x[1]), lambda: (total, seen)
        )
        return (weights + rate * error * x, count + 1, total, seen), (error, x[2] ** 2)

    (weights, _, total, seen), (errors, squares) = scan(step, (weights, 0, 0.0, 0.0), xs)
    return (weights**2).sum() + total + seen + jnp.sin(errors).mean() + squares.mean()


def arguments(steps):
    rng = np.random.default_rng(0)
    return np.float64(0.05), rng.random(3), rng.random((steps, 3))


def agree(transform, given, **options):
    """The results are the same, and ours come from kernels."""
    ours, theirs = (transform(functools.partial(loss, s, **options)) for s in (td.scan, lax.scan))
    with loop.fallbacks() as reasons:
        lowered = jax.jit(ours).lower(*given)
    assert not reasons
    assert runtime.TARGET in lowered.as_text()
    pairs = zip(*map(jax.tree.leaves, (lowered.compile()(*given), jax.jit(theirs)(*given))))
    for actual, expected in pairs:
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


def over_rates(f):
    return lambda rate, *rest: jax.vmap(f, (0, None, None))(rate * jnp.arange(3), *rest)


def over_data(f):
    return lambda rate, w, xs: jax.vmap(f, (None, None, 0))(rate, w, jnp.stack([xs, 1 - xs]))


def gradient(f):
    return jax.grad(lambda *given: (f(*given) ** 2).sum(), (0, 1, 2))


TRANSFORMS = {
    "jvp": lambda f: lambda *given: jax.jvp(f, given, given),
    "jacfwd": lambda f: jax.jacfwd(f, (0, 1)),
    "jacrev of vmap": lambda f: jax.jacrev(over_rates(f), (0, 1, 2)),
    "vmap of grad": lambda f: over_data(over_rates(gradient(f))),
    "grad of vmap": lambda f: gradient(over_data(over_rates(f))),
    "grad of checkpoint": lambda f: gradient(jax.checkpoint(over_rates(f))),
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(jax.grad(f)),
    "linearize": lambda f: lambda *given: jax.linearize(f, *given)[1](*given),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_derivative_is_generated_and_is_that_of_a_plain_scan(name):
    # Reverse mode cuts 263 steps into two stretches and a shorter one.
    agree(TRANSFORMS[name], arguments(263 if name.startswith("grad of") else 7))


@pytest.mark.parametrize("through", [clip_gradient, straight_through, lax.stop_gradient])
def test_a_users_own_derivative_is_followed(through):
    agree(lambda f: over_rates(gradient(f)), arguments(256), through=through)


def test_forward_mode_through_a_custom_vjp_is_refused_as_in_jax(caplog):
    function = functools.partial(loss, td.scan, through=clip_gradient)
    with caplog.at_level(logging.WARNING, "tdjax"), pytest.raises(TypeError, match="custom_vjp"):
        jax.jit(jax.jacfwd(function))(*arguments(4))
    assert not caplog.text


def test_a_derivative_without_code_falls_back_and_says_why():
    @jax.custom_vjp
    def watched(x):
        return x

    seen = []
    watched.defvjp(lambda x: (x, None), lambda _, g: (jax.debug.callback(seen.append, g) or g,))
    with loop.fallbacks() as reasons:
        actual = jax.grad(functools.partial(loss, td.scan, through=watched))(*arguments(4))
    np.testing.assert_allclose(actual, jax.grad(functools.partial(loss, lax.scan))(*arguments(4)))
    assert len(seen) == 4
    assert "side effect" in reasons[0]


def test_a_value_without_a_tangent_meets_no_infinite_slope():
    def function(rate):
        step = lambda carry, _: ((carry[0] * rate + jnp.sqrt(carry[1]), carry[1]), None)  # noqa: E731
        return td.scan(step, (1.0, 0.0), length=3)[0][0]

    assert jax.jacfwd(function)(2.0) == jax.grad(function)(2.0) == 12


def test_a_linear_loop_can_be_transposed():
    def running_total(xs):
        return td.scan(lambda total, x: (total + x, total + x), 0.0, xs)[1]

    assert jax.linear_transpose(running_total, np.ones(3))(np.ones(3))[0].tolist() == [3, 2, 1]


def test_reverse_mode_keeps_about_the_root_of_the_number_of_steps():
    def memory(steps):
        def final(rate):
            return td.scan(lambda w, _: (jnp.sin(w * rate), None), jnp.ones(64), length=steps)[0]

        function = jax.jit(jax.vmap(jax.grad(lambda rate: final(rate).sum())))
        return function.lower(np.ones(16)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1000**2) < 6 * 1000 * 16 * 64 * 8
