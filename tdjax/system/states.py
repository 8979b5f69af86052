"""Converting a learner's state to named NumPy arrays for storage, and back."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.core.errors import InputError
from tdjax.numerics.keys import is_key, plain_data


def is_state(value: object) -> bool:
    """Whether this is a pytree of numbers and plain arrays, with no labels that would be lost."""
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
        and not np.ma.is_masked(leaf)
        and plain_data(leaf).dtype.kind in "biuf"
        for leaf in leaves
    )


def named_arrays(state: PyTree) -> dict[str, np.ndarray]:
    """Each leaf under its path, such as ".weights"."""
    return {
        jax.tree_util.keystr(path): plain_data(leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def named_leaves(tree: PyTree, prefix: str = "") -> dict[str, Array]:
    """The arrays of a tree, under the names that a sweep's result gives them.

    A name joins the parts of a path with dots. A part that begins with an underscore is private.
    """
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        parts = [jax.tree_util.keystr((part,), simple=True) for part in path]
        is_array = isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct)
        if is_array and not any(part.startswith("_") for part in parts):
            name = ".".join(filter(None, [prefix, *parts]))
            found[name] = jax.random.key_data(leaf) if is_key(leaf) else leaf
    return found


def restore(arrays: Mapping[str, np.ndarray], like: PyTree) -> PyTree:
    """The state with the structure of `like`, in the precision that it was saved in."""
    saved, wanted = (
        {name: x.shape for name, x in each.items()} for each in (arrays, named_arrays(like))
    )
    if saved != wanted:
        name = next(name for name in saved | wanted if saved.get(name) != wanted.get(name))
        raise InputError(
            f"The part {name} is {saved.get(name, 'missing')} in the saved state, and "
            f"{wanted.get(name, 'missing')} in `like`. Give like= the init of the same learner, "
            "with the same number of features."
        )

    def leaf(path: jax.tree_util.KeyPath, model: Array) -> ArrayLike:
        array = arrays[jax.tree_util.keystr(path)]
        if is_key(model):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
        if (
            type(model) in (int, float)
            and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
        ):
            return array.item()  # A Python number is stored in 64 bits, whatever JAX's precision.
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise InputError(
                f"The state was saved in {array.dtype}. Enable jax_enable_x64 to load it whole."
            )
        return jnp.asarray(array)

    return jax.tree.map_with_path(leaf, like)
