"""The axes of a sweep's batch: those of the grid, and then the seeds.

An array leads with only those axes that it varies over. A set of axes is an integer, in which
bit 0 stands for the last axis. `Program.varies_over` works out these sets.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from tdjax import graph
from tdjax.engine import loop
from tdjax.tracing.program import Program

Shape = tuple[int, ...]
Result = TypeVar("Result")
Tree = TypeVar("Tree")

SEED = 1


def bit(axis: int, rank: int) -> int:
    """The set that holds one of `rank` axes."""
    return 1 << (rank - 1 - axis)


def all_of(tree: PyTree, axes: int) -> PyTree[int]:
    return jax.tree.map(lambda _: axes, tree)


def union(axes: PyTree[int]) -> int:
    return graph.union(jax.tree.leaves(axes))


def with_ones(shape: Shape, axes: int) -> Shape:
    """The batch's shape, with 1 for each axis that is not in the set."""
    return tuple(size if axes & bit(axis, len(shape)) else 1 for axis, size in enumerate(shape))


def only(shape: Shape, axes: int) -> Shape:
    return tuple(size for axis, size in enumerate(shape) if axes & bit(axis, len(shape)))


def batch_types(types: PyTree, axes: PyTree[int], shape: Shape) -> PyTree:
    """From the shapes and dtypes of one run's arrays to those of the batch's."""
    return jax.tree.map(
        lambda x, own: jax.ShapeDtypeStruct((*only(shape, own), *x.shape), x.dtype), types, axes
    )


def in_full_rank(tree: Tree, axes: PyTree[int], shape: Shape) -> Tree:
    """Each array with all the batch's axes, so that it broadcasts to `shape`."""
    return jax.tree.map(
        lambda x, own: x.reshape(with_ones(shape, own) + x.shape[own.bit_count() :]), tree, axes
    )


def as_call(program: Program[Result], generate: bool, quick: bool = False) -> Callable[..., Result]:
    """The program as one equation, so that a `vmap` does not trace it again."""
    options = {"generate": generate, "quick": quick}
    return functools.partial(loop.call_traced, program.jaxpr, program.result, **options)
