"""Rules for dtypes. A run computes in the precision of its data, and casts all else to match."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, PyTree

from tdjax.numerics.keys import is_key

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def float_dtype(data: object = 0.0) -> np.dtype:
    """The dtype to compute in: that of `data` if it is floating, else JAX's default."""
    dtype = getattr(data, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        dtype = float
    # Half precision cannot hold a sum over many steps.
    return np.dtype(
        np.float32 if np.dtype(dtype).itemsize < 4 else jax.dtypes.canonicalize_dtype(dtype)
    )


def is_float(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def precision_of(tree: PyTree) -> np.dtype:
    """The dtype to compute in beside a tree: that of its first float, or else JAX's default."""
    return float_dtype(next(filter(is_float, jax.tree.leaves(tree)), 0.0))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating leaf the same dtype, and leave the other leaves alone."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def wider(old: Array, new: ArrayLike) -> np.dtype:
    """The dtype for a part of a state that held `old` and now holds `new`. It never narrows."""
    if is_key(new) or getattr(new, "dtype", None) == old.dtype:
        return old.dtype
    with jax.numpy_dtype_promotion("standard"):
        joined = jnp.result_type(old.dtype, new)
    # Without 64-bit types, JAX joins uint32 and int32 as int32, which loses half of the former.
    same_size = joined.itemsize == old.dtype.itemsize and old.dtype.kind == "u"
    return old.dtype if same_size and joined.kind == "i" else joined


def in_dtypes_of(tree: Tree, model: PyTree) -> Tree:
    return jax.tree.map(
        lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), tree, model
    )


def dtypes_of(tree: PyTree) -> list[np.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]


def widened(state: Tree, step: Callable[[Tree], Tree]) -> Tree:
    """A first state, in the dtypes that later ones have. `step` must widen, and never narrow."""
    while dtypes_of(after := jax.eval_shape(lambda state: step(state), state)) != dtypes_of(state):
        state = in_dtypes_of(state, after)
    return state


def like(value: PyTree, reference: Array) -> Array:
    """`value` as an array in the dtype of `reference`."""
    return jnp.asarray(value, reference.dtype)


def full_precision() -> AbstractContextManager[object]:
    """A context in which accelerators do not round matrix products to fewer bits."""
    return jax.default_matmul_precision("highest")


def precise_jit(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """`jax.jit` under `full_precision`."""

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with full_precision():
            return function(*arguments, **options)

    return jax.jit(precise)


def trace_ceiling(dtype: DTypeLike) -> float:
    """The size at which a trace is held, so that it stays finite. It leaves room for sums."""
    return float(jnp.finfo(dtype).max) / 2**16


def has_overflowed(array: ArrayLike) -> Bool[Array, ""]:
    """Whether any entry is NaN, or so large that its square is infinite.

    Testing for infinity alone would miss a trace that is held just below overflow, and the weights
    that such a trace has moved.
    """
    library = jnp if isinstance(array, jax.core.Tracer) else np  # pyright: ignore[reportAttributeAccessIssue]
    values = library.asarray(array)
    return ~(abs(values) <= math.sqrt(jnp.finfo(values.dtype).max)).all()  # pyright: ignore[reportReturnType]
