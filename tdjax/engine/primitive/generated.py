"""The loop as machine code from `codegen`."""

import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.codegen import compiler, printer, runtime
from tdjax.codegen.costs import CostModel, choose_layout
from tdjax.codegen.grammar import Axes, Loop, Shape
from tdjax.codegen.layout import Layout
from tdjax.codegen.nest import Kernel, write_kernel
from tdjax.engine.primitive.fallback import log
from tdjax.engine.primitive.params import LoopParams, block_of, describe, result_axes, result_types


def kernel_for(body: ClosedJaxpr, params: LoopParams) -> Kernel:
    loop, vector_bytes = describe(body, params), compiler.this_processor().vector_bytes
    layout = Layout(1, 0, 0) if params.quick else choose_layout(loop, vector_bytes)
    if log.isEnabledFor(logging.DEBUG):
        log.debug("Generating this loop:\n%s", printer.show(loop, layout))
    return write_kernel(loop, layout, vector_bytes)


def generated_loop(*operands: Array, body: ClosedJaxpr, params: LoopParams) -> list[Array]:
    """The loop as one call of a kernel. Random keys pass through it as their two words."""
    kernel = kernel_for(body, params)
    types = result_types(*operands, body=body, params=params)
    results = [_raw_type(each) for each in types]
    workspace = jax.ShapeDtypeStruct((kernel.workspace_bytes,), np.uint8)
    tables = [np.frombuffer(each.tobytes(), np.uint8) for each in kernel.tables]
    given = [np.int32(params.length), *map(_raw, operands), *tables]
    aliases = {3 + params.carry[0] + place: place for place in kernel.in_place}
    outputs = runtime.call(kernel.text, given, [*results, workspace], not params.quick, aliases)
    return list(map(_as_keys_if_need_be, outputs, types))


class DirectCall:
    """A function of a batch, as a kernel that is called without XLA.

    That saves tracing, lowering and compiling a program around it, which for a small function
    takes longer than writing and compiling the kernel. It cannot be used under a transformation.

    Args:
        given, wanted: the batch axes of each argument and of each result.

    Attributes:
        bytes: the memory that a call needs.
    """

    def __init__(
        self, body: ClosedJaxpr, given: list[Axes], wanted: list[Axes], shape: Shape, quick: bool
    ) -> None:
        count = len(given)
        params = LoopParams((count, count), 1, True, False, quick, shape[::-1], (0, 0, *given))
        kernel = kernel_for(body, params)
        self._run, self._workspace = runtime.load(kernel.text, not quick), kernel.workspace_bytes
        self._tables, self._params = list(map(np.ascontiguousarray, kernel.tables)), params
        self._given = list(map(self._batch_type, body.in_avals, given))
        self._axes = list(zip(result_axes(body, params), wanted))
        self._results = [self._batch_type(x, n) for x, (n, _) in zip(body.out_avals, self._axes)]
        arrays = map(_raw_type, self._given + self._results)
        self.bytes = self._workspace + sum(each.size * each.dtype.itemsize for each in arrays)

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        given = [  # The reshape guards the kernel, which trusts these shapes.
            np.asarray(_raw(x) if _is_key(like) else x, raw.dtype, "C").reshape(raw.shape)  # pyright: ignore[reportArgumentType]
            for x, like, raw in zip(
                arguments, self._given, map(_raw_type, self._given), strict=True
            )
        ]
        results = [np.empty(each.shape, each.dtype) for each in map(_raw_type, self._results)]
        counts, workspace = np.array([[1], [1], [0]], np.int32), np.empty(self._workspace, np.uint8)
        self._run([*counts, *given, *self._tables, *results, workspace])
        results = [self._params.with_axes(x, *axes, np) for x, axes in zip(results, self._axes)]
        return list(map(_as_keys_if_need_be, jax.device_put(results), self._results))

    def _batch_type(self, like: ShapedArray, axes: Axes) -> ShapedArray:
        return ShapedArray((*self._params.batch_shape(axes), *like.shape), like.dtype)


def cost_model(
    body: ClosedJaxpr, constants: PyTree[Axes], carry: PyTree[Axes], xs: PyTree[Axes], shape: Shape
) -> Callable[[Shape], float]:
    """From the shape of a part of a batch to the cycles of one step, given the inputs' axes."""
    first, count = len(jax.tree.leaves(constants)), len(jax.tree.leaves(carry))
    axes = tuple(jax.tree.leaves((constants, carry, xs)))
    whole = Loop(block_of(body), slice(first, first + count), shape[::-1], axes, 0)
    model = CostModel(whole, compiler.this_processor().vector_bytes)
    layout = model.best_layout()
    return functools.cache(lambda part: model.cycles(layout, part[::-1]))


def _is_key(array: Array | ShapedArray) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _raw(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array


def _as_keys_if_need_be(raw: Array, like: ShapedArray) -> Array:
    return jax.random.wrap_key_data(raw, impl="threefry2x32") if _is_key(like) else raw


def _raw_type(array: ShapedArray) -> jax.ShapeDtypeStruct:
    if _is_key(array):
        return jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
