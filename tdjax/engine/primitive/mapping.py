"""`vmap` over several batch axes, of which each array has only some."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from tdjax.graph import Shape, union

Result = TypeVar("Result")


def batched(
    function: Callable[..., Result], given: PyTree[int], results: PyTree[int], shape: Shape
) -> Callable[..., Result]:
    """`function` under a `vmap` for each axis, given the axes of its arguments and its results."""
    for number, size in enumerate(reversed(shape)):
        if union(jax.tree.leaves((given, results))) >> number & 1:
            places = jax.tree.map(
                lambda axes, n=number: 0 if axes >> n & 1 else None, (given, results)
            )
            function = jax.vmap(function, *places, axis_size=size)
    return function
