"""Saving what a `Horde` has learned. Its data decided its shapes, so the file holds them too."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from tdjax.core.horde_estimate import HordeEstimate
from tdjax.core.horde_state import HordeState


def _is_of_horde(part: object) -> bool:
    return isinstance(part, HordeState | HordeEstimate)


def arrangements(tree: PyTree) -> dict[str, np.ndarray]:
    """The groups of each `Horde`'s state and what its arrays vary over, or an estimate's length."""
    found = {}
    for path, part in jax.tree.leaves_with_path(tree, _is_of_horde):
        name = jax.tree_util.keystr(path)
        if isinstance(part, HordeEstimate):
            found[f"{name}:predictions"] = np.array(len(part), np.int32)
        elif isinstance(part, HordeState) and part._groups:
            found[f"{name}:groups"] = np.array(part._groups, np.int32)
            found[f"{name}:axes"] = np.array(part._axes, np.int32)
    return found


def arranged_as_saved(
    saved: Mapping[str, np.ndarray], like: PyTree
) -> tuple[dict[str, np.ndarray], PyTree]:
    """The saved arrays without their `arrangements`, and `like` in the shapes that those give."""
    arrays = dict(saved)

    def arranged(path: jax.tree_util.KeyPath, part: PyTree) -> PyTree:
        name = jax.tree_util.keystr(path)
        if isinstance(part, HordeEstimate) and f"{name}:predictions" in arrays:
            return part._with_length(int(arrays.pop(f"{name}:predictions")))
        if isinstance(part, HordeState) and len(arrays.get(f"{name}:axes", ())) == len(part._axes):
            groups, axes = (arrays.pop(f"{name}:{each}").tolist() for each in ("groups", "axes"))
            return part._first()._arranged(tuple(groups), axes)
        return part

    return arrays, jax.tree.map_with_path(arranged, like, is_leaf=_is_of_horde)
