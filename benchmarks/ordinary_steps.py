"""Steps that users write themselves. Each gives a first state and `step(rate, state, t)`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random

FEATURES, DISCOUNT = 8, 0.9


class Rule(NamedTuple):
    start: object
    step: Callable
    work: float  # About how many operations a step takes, which sets the length of a run.


def normal(*shape):
    return (np.random.default_rng(shape).normal(size=shape) / shape[0] ** 0.5).astype("f4")


def zeros(*shape):
    return np.zeros(shape, "f4")


def layers(*widths):
    return [(normal(m, n), zeros(n)) for m, n in zip((FEATURES, *widths), (*widths, 1))]


def value(activation, weights, x):
    for matrix, bias in weights[:-1]:
        x = activation(x @ matrix + bias)
    return (x @ weights[-1][0] + weights[-1][1])[..., 0]


def network(activation, *widths):
    """TD(λ), with a trace for every weight."""

    def step(rate, state, t):
        weights, trace = state
        now, gradient = jax.value_and_grad(partial(value, activation))(weights, t.features)
        error = t.reward + t.discount * value(activation, weights, t.next_features) - now
        trace = jax.tree.map(lambda z, g: 0.7 * t.discount * z + g, trace, gradient)
        return jax.tree.map(lambda w, z: w + rate * error * z, weights, trace), trace

    start = layers(*widths)
    size = sum(x.size for x in jax.tree.leaves(start))
    return Rule((start, jax.tree.map(np.zeros_like, start)), step, 6 * size + 60 * sum(widths))


def replay(batch, *widths, adam=False):
    """Each step stores its transition, and learns from a minibatch of the last 256."""

    def loss(weights, rows):
        before, after, reward = rows[:, :FEATURES], rows[:, FEATURES:-1], rows[:, -1]
        target = lax.stop_gradient(reward + DISCOUNT * value(jnp.tanh, weights, after))
        return ((target - value(jnp.tanh, weights, before)) ** 2).mean()

    def step(rate, state, t):
        weights, squares, memory, count, key = state
        row = jnp.concatenate([t.features, t.next_features, t.reward[None]])
        memory, (key, used) = memory.at[count % 256].set(row), random.split(key)
        chosen = random.randint(used, (batch,), 0, jnp.minimum(count + 1, 256))
        change = jax.grad(loss)(weights, memory[chosen])
        if adam:
            squares = jax.tree.map(lambda v, g: 0.99 * v + 0.01 * g * g, squares, change)
            change = jax.tree.map(lambda g, v: 0.1 * g / (jnp.sqrt(v) + 0.1), change, squares)
        weights = jax.tree.map(lambda w, g: w - rate * g, weights, change)
        return weights, squares, memory, count + 1, key

    start = layers(*widths)
    squares, size = jax.tree.map(np.zeros_like, start), sum(w.size for w, _ in start)
    state = start, squares, zeros(256, 2 * FEATURES + 1), np.int32(0), random.PRNGKey(0)
    return Rule(state, step, batch * (size + 200 + 20 * sum(widths)))


def kalman_td(size):
    def step(rate, state, t):
        weights, covariance = state
        h = jnp.tanh((t.features - t.discount * t.next_features) @ normal(FEATURES, size))
        covariance += rate * jnp.diag(covariance).mean() * jnp.eye(size) / size
        gain = covariance @ h / (h @ covariance @ h + 1)
        return weights + gain * (t.reward - h @ weights), covariance - jnp.outer(
            gain, h @ covariance
        )

    return Rule((zeros(size), np.eye(size, dtype="f4")), step, 4 * size**2)


def kalman_filter(size, seen, solve):
    """A linear system, of which `seen` numbers are measured."""

    def step(rate, state, t):
        (mean, covariance), moves, measures = state, 0.4 * normal(size, size), normal(seen, size)
        mean, covariance = moves @ mean, moves @ covariance @ moves.T + rate * jnp.eye(size)
        gain = solve(measures @ covariance @ measures.T + jnp.eye(seen), measures @ covariance).T
        surprise = jnp.resize(t.features, seen) - measures @ mean
        return mean + gain @ surprise, covariance - gain @ measures @ covariance

    return Rule((zeros(size), np.eye(size, dtype="f4")), step, 2 * size**3 + 2000)


def by_cholesky(matrix, side):
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), side)


def echo_state(size):
    def step(rate, state, t):
        weights, echo = state
        after = jnp.tanh(0.8 * normal(size, size) @ echo + t.next_features @ normal(FEATURES, size))
        error = t.reward + t.discount * weights @ after - weights @ echo
        return weights + rate * error * echo, after

    return Rule((zeros(size), zeros(size)), step, size**2 / 2 + 30 * size)


def linear(encode, size, work):
    """TD(0) on features that the step computes itself."""

    def step(rate, weights, t):
        before, after = (encode(x @ normal(FEATURES, size), weights) for x in t[:3:2])
        return weights + rate * (t.reward + (t.discount * after - before) @ weights) * before / 8

    return Rule(zeros(size), step, work * size)


def winners(x, weights):
    return jnp.zeros_like(x).at[lax.top_k(x + 1e-9 * weights, 4)[1]].set(1)


def quantiles(count):
    def step(rate, weights, t):
        targets = t.reward + t.discount * jnp.sort(t.next_features @ weights)
        errors = targets[:, None] - t.features @ weights
        levels = (jnp.arange(count) + 0.5) / count
        slopes = abs(levels - (errors < 0)) * jnp.clip(errors, -1, 1)
        return weights + rate * jnp.outer(t.features, slopes.mean(0))

    return Rule(normal(FEATURES, count), step, 8 * count**2)


def sampled(draw, work):
    """The weights are disturbed by what `draw(key, weights)` gives."""

    def step(rate, state, t):
        weights, (key, used) = state[0], random.split(state[1])
        error = t.reward - (weights + 0.01 * draw(used, weights)) @ t.features
        return weights + rate * error * t.features, key

    return Rule((zeros(FEATURES), random.PRNGKey(0)), step, work)


def newton_inverse(size):
    """It tracks the inverse of a changing matrix, by products inside a loop."""

    def step(rate, inverse, t):
        x = t.features @ normal(FEATURES, size)
        matrix = jnp.eye(size) + rate * jnp.outer(x, x) / size
        return lax.fori_loop(0, 2, lambda _, y: 2 * y - y @ matrix @ y, inverse)

    return Rule(np.eye(size, dtype="f4"), step, size**3)


ACTIVATIONS = {
    name: getattr(nn, name)
    for name in ["relu", "tanh", "sigmoid", "gelu", "elu", "softplus", "silu", "mish"]
}
ACTIVATIONS |= {
    "exact gelu": partial(nn.gelu, approximate=False),
    "erf": lax.erf,
    "sine": jnp.sin,
    "a root": lambda x: (1 + x * x) ** 0.5,
    "a power": lambda x: (1 + x * x) ** 0.3,
    "asinh": jnp.arcsinh,
    "atan": jnp.arctan,
    "layer norm": lambda x: jnp.tanh(nn.standardize(x)),
}
RULES = {
    **{f"TD(λ), 64 units, {name}": partial(network, f, 64) for name, f in ACTIVATIONS.items()},
    "TD(λ), 32 and 32 units, relu": partial(network, nn.relu, 32, 32),
    "TD(λ), 32 and 32 units, tanh": partial(network, jnp.tanh, 32, 32),
    "TD(λ), 128 and 128 units, tanh": partial(network, jnp.tanh, 128, 128),
    "Replay of 32, linear": partial(replay, 32),
    "Replay of 16, 32 units": partial(replay, 16, 32),
    "Replay of 32, 64 and 64 units, RMSProp": partial(replay, 32, 64, 64, adam=True),
    "Replay of 128, 128 and 128 units": partial(replay, 128, 128, 128),
    "Kalman TD, 8 features": partial(kalman_td, 8),
    "Kalman TD, 128 features": partial(kalman_td, 128),
    "Kalman filter of 4, solve": partial(kalman_filter, 4, 2, jnp.linalg.solve),
    "Kalman filter of 12, Cholesky": partial(kalman_filter, 12, 8, by_cholesky),
    "Kalman filter of 20, solve": partial(kalman_filter, 20, 20, jnp.linalg.solve),
    "Kalman filter of 20, Cholesky": partial(kalman_filter, 20, 20, by_cholesky),
    "Kalman filter of 48, solve": partial(kalman_filter, 48, 32, jnp.linalg.solve),
    "Echo state of 50": partial(echo_state, 50),
    "Echo state of 500": partial(echo_state, 500),
    "Fourier features": partial(linear, lambda x, _: jnp.cos(3 * x), 256, 30),
    "Softmax features": partial(linear, lambda x, w: nn.softmax(x + w), 64, 30),
    "The top 4 of 128 features": partial(linear, winners, 128, 50),
    "16 sorted quantiles": partial(quantiles, 16),
    "200 sorted quantiles": partial(quantiles, 200),
    "Normal noise": partial(sampled, lambda key, w: random.normal(key, w.shape), 1e3),
    "Gamma noise": partial(sampled, lambda key, w: random.gamma(key, 1 + w * w), 2e4),
    "Poisson noise": partial(sampled, lambda key, w: random.poisson(key, 9 + w * w), 2e4),
    "Newton's inverse of 48": partial(newton_inverse, 48),
    "Newton's inverse of 256": partial(newton_inverse, 256),
}
