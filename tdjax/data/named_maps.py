"""The feature maps that `td.evaluate` offers by name."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tdjax import features
from tdjax.data.batch_map import BatchMap, apply_map


def _scaled_tiles(x: Array, count: int, tilings: int) -> Array:
    """Tiles on the unit box, with the rounding that the weights in format 1 were fitted to."""
    tiling = np.arange(tilings)[None]
    indices = jnp.asarray(tiling)
    for axis in range(x.shape[1]):
        position = jnp.clip(x[:, axis, None], 0, 1) * count
        position += tiling * (2 * axis + 1) % tilings / tilings
        indices = indices * (count + 1) + jnp.minimum(position.astype(int), count)
    return indices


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
        "scaled tiles": lambda: lambda x: _scaled_tiles(jnp.asarray(x), size, tilings),
        "fourier": lambda: features.RandomFourier(inputs, size, 1 / (2 * inputs)),
    }
    with jax.enable_x64(True):
        built = build["scaled tiles" if scaled_tiles else kind]()
    jitted = jax.jit(lambda x: built(x))

    def mapped(scaled: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(apply_map(jitted, scaled))

    return mapped
