"""The loop as machine code from `codegen`."""

import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from tdjax.codegen import compiler, printer, runtime
from tdjax.codegen.costs import CostModel, choose_layout
from tdjax.codegen.grammar import Axes, Loop, Shape
from tdjax.codegen.layout import Layout
from tdjax.codegen.nest import write_kernel
from tdjax.engine.primitive.fallback import log
from tdjax.engine.primitive.params import LoopParams, block_of, describe, result_types


def generated_loop(*operands: Array, body: ClosedJaxpr, params: LoopParams) -> list[Array]:
    """The loop as one call of a kernel. Random keys pass through it as their two words."""
    loop, vector_bytes = describe(body, params), compiler.this_processor().vector_bytes
    layout = Layout(1, 0, 0) if params.quick else choose_layout(loop, vector_bytes)
    if log.isEnabledFor(logging.DEBUG):
        log.debug("Generating this loop:\n%s", printer.show(loop, layout))
    kernel = write_kernel(loop, layout, vector_bytes)
    types = result_types(*operands, body=body, params=params)
    results = [_raw_type(each) for each in types]
    workspace = jax.ShapeDtypeStruct((kernel.workspace_bytes,), np.uint8)
    tables = [np.frombuffer(each.tobytes(), np.uint8) for each in kernel.tables]
    given = [np.int32(params.length), *map(_raw, operands), *tables]
    aliases = {3 + loop.carry.start + place: place for place in kernel.in_place}
    outputs = runtime.call(kernel.text, given, [*results, workspace], not params.quick, aliases)
    return [
        jax.random.wrap_key_data(output, impl="threefry2x32") if _is_key(like) else output
        for output, like in zip(outputs, types)
    ]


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


def _raw_type(array: ShapedArray) -> jax.ShapeDtypeStruct:
    if _is_key(array):
        return jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
