"""Short sorts, by comparing every pair. That takes no branch, so all lanes sort at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from tdjax.codegen.grammar import Unsupported
from tdjax.codegen.rewrites.keys import for_each

_LONGEST = 256


def _in_total_order(x: Array) -> Array:
    """Whole numbers in the same order, in which −0 comes before 0, and NaN goes by its bits."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(jnp.int8) if x.dtype == bool else x
    bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
    return lax.select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _compare(compare: Callable[..., Array], *operands: Array, **_: object) -> Array:
    return compare(*map(_in_total_order, operands))


def _along(axis: int, function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """A function of vectors, applied along one axis."""
    moved = [jnp.moveaxis(each, axis, -1) for each in arrays]
    return [jnp.moveaxis(x, -1, axis) for x in for_each(function, moved[0].shape[:-1])(*moved)]


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    """An element's new place is the number of those that come before it."""
    if (size := operands[0].shape[dimension]) > _LONGEST:
        raise Unsupported(f"it sorts more than {_LONGEST} numbers, which XLA does faster")

    def sort(*vectors: Array) -> list[Array]:
        before = lax.lt(*(lax.broadcasted_iota(jnp.int32, (size, size), axis) for axis in (0, 1)))
        for key in reversed(vectors[:num_keys]):
            if jnp.issubdtype(key.dtype, jnp.floating):  # To a sort, all zeros and NaNs are alike.
                key = jnp.where(key == 0, 0, jnp.where(jnp.isnan(key), np.nan, key))
            other, own = (_in_total_order(key)[index] for index in (np.s_[:, None], np.s_[None]))
            before = (other < own) | ((other == own) & before)
        places = before.astype(jnp.int32).sum(0, dtype=jnp.int32).astype(jnp.uint32)
        return [each.at[places].set(each, mode="clip") for each in vectors]

    return _along(dimension, sort, *operands) if size > 1 else list(operands)


def _top_k(operand: Array, *, k: int, axis: int = -1, **_: object) -> list[Array]:
    """The first of the largest is taken out, k times."""
    if k * (size := operand.shape[axis]) > _LONGEST**2:
        raise Unsupported(f"it takes the largest {k} of {size} numbers, which XLA does faster")

    def top(vector: Array) -> list[Array]:
        keys, places = _in_total_order(vector), lax.iota(jnp.int32, size)

        def take(left: Array, _: None) -> tuple[Array, Array]:
            largest = jnp.where(left, keys, keys.dtype.type(np.iinfo(keys.dtype).min)).max()
            place = jnp.where(left & (keys == largest), places, size).min()
            return left & (places != place), place

        chosen = lax.scan(take, jnp.ones(size, bool), length=k)[1] if k else places[:0]
        return [vector[chosen], chosen]

    return _along(axis, top, operand)


REWRITES: dict[str, Callable[..., Any]] = {
    "lt_to": functools.partial(_compare, lax.lt),
    "le_to": functools.partial(_compare, lax.le),
    "sort": _sort,
    "top_k": _top_k,
}
