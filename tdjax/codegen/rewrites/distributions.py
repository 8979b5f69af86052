"""The samplers that JAX keeps whole until it lowers them. Beta, Dirichlet and t rest on gamma.

To give JAX's numbers, they split their keys as JAX does. JAX does not promise to keep to that, so
each is compared with JAX's own, once in a process, before it is used.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, DTypeLike

from tdjax.codegen.grammar import Unsupported
from tdjax.codegen.rewrites.keys import for_each


def _gamma(key: Array, shapes: Array, log_space: bool = False) -> Array:
    """Marsaglia and Tsang (2000). A shape under 1 is raised by 1, and its draw scaled down."""

    def draw(key: Array, shape: Array) -> Array:
        d = jnp.where(shape >= 1, shape, shape + 1) - 1 / 3
        c, zero = (1 / 3) / jnp.sqrt(d), jnp.zeros_like(shape)

        def normal(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
            key, used = random.split(attempt[0])
            return key, random.normal(used, (), shape.dtype)

        def propose(attempt: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, for_x, for_u = random.split(attempt[0], 3)
            x = lax.while_loop(lambda each: 1 + c * each[1] <= 0, normal, (for_x, zero - np.inf))[1]
            v, u = (1 + c * x) ** 3, random.uniform(for_u, (), shape.dtype)
            bound = x**2 / 2 + d * (1 - v + jnp.log(v))
            return key, v, (u >= 1 - 0.0331 * x**4) & (jnp.log(u) >= bound)

        key, for_scale = random.split(key)
        v = lax.while_loop(lambda attempt: attempt[2], propose, (key, zero, jnp.bool(True)))[1]
        u = random.uniform(for_scale, (), shape.dtype)
        log_scale = jnp.where((shape >= 1) | (u == 0), 0, jnp.log1p(-u) / shape)
        return jnp.log(d) + jnp.log(v) + log_scale if log_space else d * v * jnp.exp(log_scale)

    keys = random.split(key, shapes.size)
    return lax.map(lambda pair: draw(*pair), (keys, shapes.ravel())).reshape(shapes.shape)


def _poisson(key: Array, rates: Array, dtype: DTypeLike = jnp.int32) -> Array:
    """Knuth's count of arrivals for a rate under 10, and else Hörmann's (1993) rejection."""
    is_large, zeros = jnp.isfinite(rates) & (rates >= 10), jnp.zeros_like(rates)

    def is_early(clock: Array) -> Array:
        return (rates < 10) & (clock < rates)

    def arrive(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (key, used), count, clock = random.split(state[0]), *state[1:]
        wait = -jnp.log(random.uniform(used, rates.shape, rates.dtype))
        return key, jnp.where(is_early(clock), count + 1, count), clock + wait

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (key, *used), count, is_open = random.split(state[0], 3), *state[1:]
        u, v = (random.uniform(each, rates.shape, rates.dtype) for each in used)
        b = 0.931 + 2.53 * jnp.sqrt(rates)
        a, margin = 0.02483 * b - 0.059, 0.5 - abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + rates + 0.43)
        height = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b))
        is_under = height <= k * jnp.log(rates) - rates - lax.lgamma(jnp.maximum(k, 0) + 1)
        surely = (margin >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        accepted = surely | (is_under & (k >= 0) & ((margin >= 0.013) | (v <= margin)))
        return key, jnp.where(is_open & accepted, k, count), is_open & ~accepted

    count = lax.while_loop(lambda each: is_early(each[2]).any(), arrive, (key, zeros - 1, zeros))[1]
    count = lax.while_loop(lambda each: each[2].any(), propose, (key, count, is_large))[1]
    return jnp.where(rates == 0, 0, count).astype(dtype)


@functools.cache
def _draws_as_jax_does(ours: Callable[..., Array], theirs: Callable[..., Array]) -> bool:
    def compare() -> bool:
        parameters = np.geomspace(0.3, 300, 64, dtype=np.float32)

        def both(key: Array) -> tuple[Array, Array]:
            return ours(key, jnp.asarray(parameters)), theirs(key, parameters, dtype=dtype)

        dtype = jax.eval_shape(ours, key := random.key(0, impl="threefry2x32"), parameters).dtype
        return np.allclose(*jax.jit(both)(key), rtol=1e-4)

    with ThreadPoolExecutor(1) as outside_any_trace:
        return outside_any_trace.submit(compare).result()


def _sampler(ours: Callable[..., Array], theirs: Callable[..., Array], option: str):
    def rewrite(keys: Array, parameters: Array, **options: Any) -> Array:
        if not _draws_as_jax_does(ours, theirs):
            name = theirs.__name__
            raise Unsupported(
                f"it uses random.{name}, which this version of JAX draws in a new way"
            )
        draw = functools.partial(ours, **{option: options[option]})
        return for_each(draw, keys.shape)(keys, parameters)

    return rewrite


REWRITES: dict[str, Callable[..., Any]] = {
    "random_gamma": _sampler(_gamma, random.gamma, "log_space"),
    "random_poisson": _sampler(_poisson, random.poisson, "dtype"),
}
