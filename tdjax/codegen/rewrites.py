"""Primitives that need no rule of their own, as JAX can express them in others.

Each function takes a primitive's operands and parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_prng_impl as threefry
from jaxtyping import Array


def _stack(*arrays: Array, axis: int, **_: object) -> Array:
    return lax.concatenate([lax.expand_dims(each, [axis]) for each in arrays], axis)


def _unstack(array: Array, *, axis: int, **_: object) -> list[Array]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def _split(array: Array, *, sizes: Sequence[int], axis: int, **_: object) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [lax.slice_in_dim(array, end - size, end, axis=axis) for size, end in zip(sizes, ends)]


def _tile(array: Array, *, reps: Sequence[int], **_: object) -> Array:
    pairs = list(zip(reps, array.shape))
    spread = lax.broadcast_in_dim(array, sum(pairs, ()), range(1, 2 * array.ndim, 2))
    return lax.reshape(spread, [count * size for count, size in pairs])


def _in_total_order(compare: Callable[..., Array], *operands: Array, **_: object) -> Array:
    """The order of sorting, in which −0 comes before 0, and NaN has a place by its bits."""

    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        return lax.select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return compare(*map(rank, operands))


def _expand(*operands: Array, _prim: Any, **_: object) -> Any:
    """Newer JAX keeps functions such as `searchsorted` whole until it lowers them."""
    return _prim.expand(*_prim.in_tree.unflatten(operands))


def _polynomial(x: Array, *coefficients: Array, **_: object) -> Array:
    shape = jnp.broadcast_shapes(x.shape, *(each.shape for each in coefficients))
    total = functools.reduce(lambda total, each: total * x + each, reversed(coefficients))
    return jnp.broadcast_to(total, shape)


def _erf_inv(x: Array, **_: object) -> Array:
    """From the normal quantile. That loses relative accuracy near 0, where a series takes over."""
    from jax.scipy.special import ndtri

    terms = [1.0]
    for k in range(1, 14):
        terms.append(sum(terms[m] * terms[k - 1 - m] / ((m + 1) * (2 * m + 1)) for m in range(k)))
    scaled, series = math.sqrt(math.pi) / 2 * x, jnp.zeros_like(x)
    for k in reversed(range(len(terms))):
        series = series * scaled**2 + terms[k] / (2 * k + 1)
    tail = -jnp.sign(x) * ndtri((1 - jnp.abs(x)) / 2) / math.sqrt(2)
    return jnp.where(jnp.abs(x) < 0.25, scaled * series, tail)


def _counters(*, shape: Sequence[int], **_: object) -> list[Array]:
    """The high and low words of each element's position, which is far below 2³² here."""
    return [jnp.zeros(shape, jnp.uint32), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)]


def _for_each(function: Callable[..., Array], shape: Sequence[int]) -> Callable[..., Array]:
    return functools.reduce(lambda inner, _: jax.vmap(inner), shape, function)


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_seed(seeds: Array, **_: object) -> Array:
    return _as_keys(_for_each(threefry.seed, seeds.shape)(seeds))


def _random_split(keys: Array, *, shape: Sequence[int], **_: object) -> Array:
    split = _for_each(lambda words: threefry.split(words, shape), keys.shape)
    return _as_keys(split(jax.random.key_data(keys)))


def _random_fold_in(keys: Array, numbers: Array, **_: object) -> Array:
    shape = jnp.broadcast_shapes(keys.shape, numbers.shape)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return _as_keys(_for_each(threefry.fold_in, shape)(words, jnp.broadcast_to(numbers, shape)))


def _random_bits(keys: Array, *, bit_width: int, shape: Sequence[int], **_: object) -> Array:
    draw = _for_each(lambda words: threefry.random_bits(words, bit_width, shape), keys.shape)
    return draw(jax.random.key_data(keys))


REWRITES: dict[str, Callable[..., Any]] = {
    "stack": _stack,
    "unstack": _unstack,
    "split": _split,
    "tile": _tile,
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype, **_: jnp.zeros((), dtype),
    "lt_to": functools.partial(_in_total_order, lax.lt),
    "le_to": functools.partial(_in_total_order, lax.le),
    "call_hi_primitive": _expand,
    "fmuladd": lambda x, y, addend, **_: x * y + addend,
    "polynomial": _polynomial,
    "erf_inv": _erf_inv,
    "iota_2x32_shape": _counters,
    "random_clone": lambda keys, **_: keys,
    "random_seed": _random_seed,
    "random_split": _random_split,
    "random_fold_in": _random_fold_in,
    "random_bits": _random_bits,
}
