"""The primitive's parameters, and the types of its operands and results."""

import weakref
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from tdjax.codegen.flatten import flatten
from tdjax.codegen.grammar import Axes, Block, Loop, members

Mask = tuple[bool, ...]

_blocks: weakref.WeakKeyDictionary[ClosedJaxpr, Block] = weakref.WeakKeyDictionary()


class LoopParams(NamedTuple):
    """The primitive's parameters beside its body. Its operands are count, start and the inputs.

    Attributes:
        carry: where the carry starts and stops among the body's inputs.
        length: the number of rows of the xs.
        runs_all_rows: whether the loop runs over all rows, so that `count` and `start` are ignored.
        rematerialise, quick: see `repeat`.
        sizes: the length of each axis that `vmap` has added.
        axes: the batch axes of each operand.
        tangents: in the derivative of a loop, whether each operand and each result is a tangent.
    """

    carry: tuple[int, int]
    length: int
    runs_all_rows: bool
    rematerialise: bool
    quick: bool
    sizes: tuple[int, ...]
    axes: tuple[Axes, ...]
    tangents: tuple[Mask, Mask] | None = None

    @property
    def carry_operands(self) -> range:
        return range(2 + self.carry[0], 2 + self.carry[1])

    @property
    def values(self) -> tuple[list[bool], list[bool]]:
        """The opposite of `tangents`."""
        assert self.tangents
        return [not each for each in self.tangents[0]], [not each for each in self.tangents[1]]

    def batch_shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in members(axes))

    def with_axes(self, array: Any, axes: Axes, wanted: Axes, library: ModuleType = jnp) -> Array:
        """An array with other batch axes. It must be the same all along those that it loses."""
        if axes == wanted:
            return array
        index = (slice(None) if wanted >> axis & 1 else 0 for axis in members(axes))
        added = [n for n, axis in enumerate(members(wanted)) if not axes >> axis & 1]
        shape = (*self.batch_shape(wanted), *array.shape[axes.bit_count() :])
        return library.broadcast_to(library.expand_dims(array[(*index, ...)], added), shape)


def block_of(body: ClosedJaxpr) -> Block:
    if body not in _blocks:
        _blocks[body] = flatten(body)
    return _blocks[body]


def describe(body: ClosedJaxpr, params: LoopParams) -> Loop:
    return Loop(block_of(body), slice(*params.carry), params.sizes, params.axes[2:], params.axes[1])


def result_axes(body: ClosedJaxpr, params: LoopParams) -> list[Axes]:
    return [axes | params.axes[0] for axes in describe(body, params).result_axes()]


def result_types(
    *operands: Array | ShapedArray, body: ClosedJaxpr, params: LoopParams
) -> list[ShapedArray]:
    _check_types(operands, body, params)
    types = []
    for place, (each, axes) in enumerate(zip(body.out_avals, result_axes(body, params))):
        rows = (params.length,) * (place >= len(params.carry_operands))
        types.append(ShapedArray((*params.batch_shape(axes), *rows, *each.shape), each.dtype))
    return types


def _check_types(
    operands: Sequence[Array | ShapedArray], body: ClosedJaxpr, params: LoopParams
) -> None:
    """A kernel trusts these shapes and dtypes, and would go out of bounds with any others."""

    def types(arrays: Sequence[Array | ShapedArray]) -> list[tuple[tuple[int, ...], str]]:
        return [(tuple(each.shape), str(each.dtype)) for each in arrays]

    first, stop = params.carry
    before, after = types(body.in_avals[first:stop]), types(body.out_avals[: stop - first])
    if before != after:
        raise TypeError(f"A step must keep the types of its carry, but {before} became {after}.")
    if not params.runs_all_rows and len(body.out_avals) > len(after):
        raise ValueError("A loop that is given a count can have no ys.")
    inputs = [((), "int32")] * 2 + types(body.in_avals)
    for place, (given, (shape, dtype)) in enumerate(zip(types(operands), inputs, strict=True)):
        batch = params.batch_shape(params.axes[place])
        expected = ((*batch, *[params.length] * (place >= 2 + stop), *shape), dtype)
        if given != expected:
            raise TypeError(f"A loop of {params.length} steps needs {expected}, but got {given}.")
