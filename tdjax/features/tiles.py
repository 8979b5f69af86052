"""Tile coding."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from tdjax.core.checks import check_count
from tdjax.core.errors import check_choice
from tdjax.core.sizes import check_num_features
from tdjax.features.arrays import Numbers, as_box, as_points, broadcastable
from tdjax.features.base import IndexMap


class Tiles(IndexMap):
    """Tile coding on the box from `low` to `high`; a point outside counts as on its edge.

    A point on the edge between two tiles lies in the upper one. For a whole number, that holds in
    every precision.

    Args:
        low: the lower corner of the box.
        high: its upper corner.
        counts: the number of tiles along each axis. Shifted tilings each have one more.
        tilings: how many there are. Each is shifted from the one before by an odd multiple of
            1/`tilings` of a tile, which differs from axis to axis.
        offsets: "coprime" skips the multiples that share a factor with `tilings`, so that every
            axis is resolved in full. "odd" takes 1, 3, 5, … regardless, which suits weights that
            were learned that way. The two are the same if `tilings` is a power of 2.
    """

    low: Float[Array, " input"]
    high: Float[Array, " input"]
    counts: tuple[int, ...] = eqx.field(static=True)
    tilings: int = eqx.field(static=True)
    shifts: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(
        self,
        low: Numbers,
        high: Numbers,
        counts: int | Sequence[int],
        tilings: int = 1,
        *,
        offsets: Literal["coprime", "odd"] = "coprime",
    ) -> None:
        check_choice("offsets", offsets, ("coprime", "odd"))
        self.low, self.high, self.counts = as_box(low, high, counts)
        self.tilings = check_count("tilings", tilings)
        odd = itertools.count(1, 2)
        usable = (n for n in odd if offsets == "odd" or math.gcd(n, self.tilings) == 1)
        self.shifts = tuple(itertools.islice(usable, len(self.counts)))
        self.size = self.tilings * math.prod(count + (tilings > 1) for count in self.counts)
        check_num_features(self, self.size, "Use fewer tiles, axes or tilings.")

    def indices(self, x: Numbers) -> Int[Array, "*batch tiling"]:
        x = as_points(x, len(self.counts))
        return _indices(x, self.low, self.high, self.counts, self.tilings, self.shifts)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _indices(
    x: Float[Array, "*batch input"],
    low: Float[Array, " input"],
    high: Float[Array, " input"],
    counts: tuple[int, ...],
    tilings: int,
    shifts: tuple[int, ...],
) -> Int[Array, "*batch tiling"]:
    """All tilings together cut an axis into intervals, and a tile is `tilings` of those."""
    interval = _interval(x, low, high, np.array(counts) * tilings)
    tiling, shape = np.arange(tilings, dtype=np.int32), np.array(counts, np.int32) + (tilings > 1)
    strides = np.append(np.cumprod(shape[::-1])[::-1], 1).astype(np.int32)
    indices = broadcastable(tiling * strides[0], interval)
    for axis, shift in enumerate(shifts):
        shifted = interval[..., axis, None] + broadcastable(tiling * shift % tilings, interval)
        tiles = jnp.minimum(lax.div(shifted, jnp.int32(tilings)), shape[axis] - 1)
        indices += tiles * strides[axis + 1]
    # NaN lies in no tile. It gets an index out of range, which is refused or becomes NaN again.
    return jnp.where(jnp.isnan(x).any(-1, keepdims=True), tilings * strides[0], indices)


def _interval(
    x: Float[Array, "*batch input"], low: Array, high: Array, intervals: Int[np.ndarray, " input"]
) -> Int[Array, "*batch input"]:
    """Which of so many equal intervals each input lies in. `high` lies in one more."""
    low, high, count = (broadcastable(each, x) for each in (low, high, intervals))
    distance, width = (jnp.clip(x, low, high) - low) * count, high - low
    # A bound such as 0.7 is rounded, which must not move a whole number off an edge.
    is_rounded = (jnp.floor(low) != low) | (jnp.floor(high) != high)
    slack = 2 * float(jnp.finfo(x.dtype).eps) * (abs(low) + abs(high)) * count
    distance += jnp.where(is_rounded & (jnp.floor(x) == x), slack, 0)
    # Compilers round a quotient in different ways, so products decide which side it is on.
    nearest = jnp.floor(distance / width + 0.5)
    return jnp.where(nearest * width > distance, nearest - 1, nearest).astype(jnp.int32)
