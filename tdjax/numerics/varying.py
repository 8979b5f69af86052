"""Under `jax.shard_map`, an array's type says along which axes of the mesh it varies."""

from typing import TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

Tree = TypeVar("Tree")


def varying_axes(tree: PyTree) -> frozenset[str]:
    if jax.sharding.get_abstract_mesh().empty:
        return frozenset()
    types = (jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying_alike(tree: Tree, *others: PyTree) -> Tree:
    """The tree, with each array marked as varying wherever any of them, or of the others, does."""
    if not (axes := varying_axes((tree, others))):
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)
