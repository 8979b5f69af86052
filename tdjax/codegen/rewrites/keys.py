"""JAX's random keys, in terms of the Threefry hash."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_prng_impl as threefry
from jaxtyping import Array


def _counters(*, shape: Sequence[int], **_: object) -> list[Array]:
    """The high and low words of each element's position, which is far below 2³² here."""
    return [jnp.zeros(shape, jnp.uint32), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)]


def for_each(function: Callable[..., Any], shape: Sequence[int]) -> Callable[..., Any]:
    """The function, mapped over leading axes of this shape."""
    return functools.reduce(lambda inner, _: jax.vmap(inner), shape, function)


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_seed(seeds: Array, **_: object) -> Array:
    return _as_keys(for_each(threefry.seed, seeds.shape)(seeds))


def _random_split(keys: Array, *, shape: Sequence[int], **_: object) -> Array:
    split = for_each(lambda words: threefry.split(words, shape), keys.shape)
    return _as_keys(split(jax.random.key_data(keys)))


def _random_fold_in(keys: Array, numbers: Array, **_: object) -> Array:
    shape = jnp.broadcast_shapes(keys.shape, numbers.shape)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return _as_keys(for_each(threefry.fold_in, shape)(words, jnp.broadcast_to(numbers, shape)))


def _random_bits(keys: Array, *, bit_width: int, shape: Sequence[int], **_: object) -> Array:
    draw = for_each(lambda words: threefry.random_bits(words, bit_width, shape), keys.shape)
    return draw(jax.random.key_data(keys))


REWRITES: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _counters,
    "random_clone": lambda keys, **_: keys,
    "random_seed": _random_seed,
    "random_split": _random_split,
    "random_fold_in": _random_fold_in,
    "random_bits": _random_bits,
}
