"""The precision follows the data: these helpers bring everything else into line with it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def float_dtype(data: Any = 0.0) -> np.dtype:
    """The dtype to compute in: that of `data` if it is floating, else JAX's default."""
    dtype = getattr(data, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        dtype = float
    # Half precision cannot hold a sum over many steps.
    return np.dtype(
        np.float32 if np.dtype(dtype).itemsize < 4 else jax.dtypes.canonicalize_dtype(dtype)
    )


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating leaf the same dtype, and leave the other leaves alone."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def like(value: Any, reference: Array) -> Array:
    return jnp.asarray(value, reference.dtype)


def full_precision():
    """A context in which accelerators do not round matrix products to fewer bits."""
    return jax.default_matmul_precision("highest")


def precise_jit(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """`jax.jit` under `full_precision`."""

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with full_precision():
            return function(*arguments, **options)

    return jax.jit(precise)
