"""Rewrites of the primitives that join, compare or compute on arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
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


def _expand(*operands: Array, _prim: Any, **_: object) -> Any:
    """Newer JAX keeps functions such as `searchsorted` whole until it lowers them."""
    return _prim.expand(*_prim.in_tree.unflatten(operands))


def _polynomial(x: Array, *coefficients: Array, **_: object) -> Array:
    shape = jnp.broadcast_shapes(x.shape, *(each.shape for each in coefficients))
    total = functools.reduce(lambda total, each: total * x + each, reversed(coefficients))
    return jnp.broadcast_to(total, shape)


def _digamma(x: Array, **_: object) -> Array:
    """ψ(x) = ψ(x + 10) − Σ 1/(x + k), and that far out the asymptotic series is short."""
    near = jnp.where(x < 0.5, 1 - x, x)
    far = near + 10
    terms = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    value = jnp.log(far) - 0.5 / far - _polynomial(far**-2, *jnp.array([0, *terms], x.dtype))
    value -= sum(1 / (near + k) for k in range(10))
    angle = math.pi * (x - jnp.round(x))
    reflected = jnp.where(angle == 0, math.nan, value - math.pi / jnp.tan(angle))
    return jnp.where(x < 0.5, reflected, value)


def _platform_index(*, platforms: Sequence[Sequence[str] | None], **_: object) -> np.int32:
    """Which branch of `lax.platform_dependent` a CPU takes. None stands for any platform."""
    return np.int32(next(n for n, each in enumerate(platforms) if each is None or "cpu" in each))


REWRITES: dict[str, Callable[..., Any]] = {
    "stack": _stack,
    "unstack": _unstack,
    "split": _split,
    "tile": _tile,
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype, **_: jnp.zeros((), dtype),
    "call_hi_primitive": _expand,
    "fmuladd": lambda x, y, addend, **_: x * y + addend,
    "polynomial": _polynomial,
    "digamma": _digamma,
    "platform_index": _platform_index,
}
