"""The checks and array operations that the feature maps share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError
from tdjax.numerics.precision import float_dtype, like
from tdjax.tracing.tracers import is_traced

Numbers = ArrayLike | Sequence["Numbers"]

# An observation space marks an axis that has no bound with infinity, or with the largest float32.
_UNBOUNDED = 1e30


def broadcastable(table: ArrayLike, batch: Array) -> Array:
    """Give `table` the dtype and rank of `batch`, as JAX's strict promotion rules require."""
    return jax.lax.broadcast_to_rank(like(table, batch), batch.ndim)


def outer(first: Array, second: Array) -> Array:
    """The outer product over the last axes, flattened into one axis."""
    rank = max(first.ndim, second.ndim)
    first, second = (jax.lax.broadcast_to_rank(each, rank) for each in (first, second))
    product = first[..., :, None] * second[..., None, :]
    return product.reshape(*product.shape[:-2], first.shape[-1] * second.shape[-1])


def as_points(x: Numbers, inputs: int) -> Float[Array, "*batch input"]:
    x = jnp.asarray(x, float_dtype(x))
    if x.shape[-1:] != (inputs,):
        raise InputError(
            f"This feature map takes {inputs} input(s) on the last axis, not the shape {x.shape}."
            + " Add that axis with x[..., None]." * (inputs == 1)
        )
    return x


def position_in_box(x: Numbers, low: Array, high: Array) -> Float[Array, "*batch input"]:
    """Rescale each input, so that `low` becomes 0 and `high` becomes 1."""
    x = as_points(x, len(low))
    return (x - broadcastable(low, x)) / broadcastable(high - low, x)


def as_box(
    low: Numbers, high: Numbers, counts: int | Sequence[int], least: int = 1
) -> tuple[Array, Array, tuple[int, ...]]:
    """Check the corners and counts of a grid, and give each one entry for every input."""
    try:
        shape = np.broadcast_shapes(np.shape(low), np.shape(high), np.shape(counts), (1,))  # pyright: ignore[reportCallIssue, reportArgumentType]
    except ValueError:
        raise InputError("low, high and counts must each have one entry for every input.") from None
    if not is_traced((low, high)):
        _check_bounds(*(np.broadcast_to(np.asarray(end, float), shape) for end in (low, high)))
    low, high = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in (low, high))
    check_range("high − low", high - low, 0, above=True)
    each_axis = np.broadcast_to(counts, shape).tolist()
    return low, high, tuple(check_count("counts", count, least) for count in each_axis)


def _check_bounds(low: np.ndarray, high: np.ndarray) -> None:
    for axis, (least, most) in enumerate(zip(low.flat, high.flat)):
        span = f"Axis {axis} of the box runs from {least:g} to {most:g}"
        if not (abs(least) < _UNBOUNDED and abs(most) < _UNBOUNDED):
            raise InputError(
                f"{span}, so it has no real bound. Give low and high the range that its values "
                "take in practice."
            )
        if least >= most:
            raise InputError(f"{span}. Make high − low above 0 on every axis.")
