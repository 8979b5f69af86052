"""Handing a large NumPy array to JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from tdjax.numerics.flags import platform

_ALIGNMENT, _LARGE_BYTES = 64, 2**20


def on_device(array: ArrayLike) -> Array:
    """`jnp.asarray`, which takes up to ten times as long to copy a large array on a CPU.

    NumPy asks for huge pages, and JAX takes an aligned array as it is.
    """
    if not isinstance(array, np.ndarray) or array.nbytes < _LARGE_BYTES or platform() != "cpu":
        return jnp.asarray(array)
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    aligned = room[-room.ctypes.data % _ALIGNMENT :][: array.nbytes].view(array.dtype)
    aligned.reshape(array.shape)[...] = array
    return jax.device_put(aligned.reshape(array.shape))
