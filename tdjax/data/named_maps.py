"""The feature maps that `td.evaluate` offers by name."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tdjax import features
from tdjax.data.batch_map import BatchMap, apply_map


class _ScaledTiles(features.Tiles):
    """Tiles on the unit box, with the rounding that the weights in format 1 were fitted to."""

    def __init__(self, inputs: int, counts: int, tilings: int) -> None:
        super().__init__(0, 1, [counts] * inputs, tilings)

    def _tiles_by_axis(self, x: Array, offsets: np.ndarray) -> list[Array]:
        shifts = offsets / self.tilings
        positions = (jnp.clip(x[:, axis, None], 0, 1) * n for axis, n in enumerate(self.counts))
        return [(each + shift[None]).astype(jnp.int32) for each, shift in zip(positions, shifts)]


def named_map(
    kind: str, scales: list[float], size: int, tilings: int, scaled_tiles: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """A map of NumPy arrays that works in float64. Tiles are given by their indices.

    The columns have been divided by their `scales`, unless they are for tiles that are not scaled.
    """
    inputs = len(scales)
    build: dict[str, Callable[[], BatchMap]] = {
        "polynomial": lambda: features.Polynomial(inputs, size),
        "rbf": lambda: features.RadialBasis(0, 1, [size] * inputs),
        "tiles": lambda: features.Tiles(0, scales, size, tilings).indices,
        "scaled tiles": lambda: _ScaledTiles(inputs, size, tilings).indices,
        "fourier": lambda: features.RandomFourier(inputs, size, 1 / (2 * inputs)),
    }
    with jax.enable_x64(True):
        built = build["scaled tiles" if scaled_tiles else kind]()
    jitted = jax.jit(lambda x: built(x))

    def mapped(scaled: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(apply_map(jitted, scaled))

    return mapped
