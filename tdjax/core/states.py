"""A pytree of arrays as plain named arrays, and back."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdjax.core.errors import InputError
from tdjax.core.jaxprs import is_key, plain_data


def named_arrays(state: Any) -> dict[str, np.ndarray]:
    """Each leaf under its path, such as ".weights"."""
    return {
        jax.tree_util.keystr(path): plain_data(leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def restore(arrays: Mapping[str, np.ndarray], like: Any) -> Any:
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

    def leaf(path: Any, model: Any) -> Any:
        array = arrays[jax.tree_util.keystr(path)]
        if is_key(model):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise InputError(
                f"The state was saved in {array.dtype}. Enable jax_enable_x64 to load it whole."
            )
        return jnp.asarray(array)

    return jax.tree.map_with_path(leaf, like)
