"""Converting a learner's state to named NumPy arrays for storage, and back."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.core.errors import InputError
from tdjax.numerics.keys import is_key, plain_data


def is_state(value: object) -> bool:
    """Whether this is a pytree of numbers and plain arrays, with no labels that would be lost.

    It may also hold constants, such as a network's activation functions. They are not stored.
    """
    leaves = jax.tree.leaves(value)
    return any(map(_is_stored, leaves)) and all(
        not np.ma.is_masked(leaf) and plain_data(leaf).dtype.kind in "biuf"
        if _is_stored(leaf)
        else _is_constant(leaf)
        for leaf in leaves
    )


def _is_stored(leaf: object) -> bool:
    return isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array)


def _is_constant(leaf: object) -> bool:
    """Tables, results and other holders of arrays have no hash."""
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def named_arrays(state: PyTree) -> dict[str, np.ndarray]:
    """Each array or number under its path, such as ".weights"."""
    return {
        jax.tree_util.keystr(path): plain_data(leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
        if _is_stored(leaf)
    }


def variable_name(path: jax.tree_util.KeyPath, prefix: str = "") -> str | None:
    """The parts of a path, joined by dots. It is None if one begins with an underscore."""
    parts = [jax.tree_util.keystr((part,), simple=True) for part in path]
    is_private = any(part.startswith("_") for part in parts)
    return None if is_private else ".".join(filter(None, [prefix, *parts]))


def named_leaves(tree: PyTree, prefix: str = "") -> dict[str, Array]:
    """The public arrays of a tree, under the names that a sweep's result gives them."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_array = isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct)
        if is_array and (name := variable_name(path, prefix)) is not None:
            found[name] = jax.random.key_data(leaf) if is_key(leaf) else leaf
    return found


def restore(arrays: Mapping[str, np.ndarray], like: PyTree) -> PyTree:
    """The state with the structure and constants of `like`, in the precision it was saved in."""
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
        if not _is_stored(model):
            return model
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
