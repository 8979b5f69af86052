"""The primitive itself, and what `vmap`, `jvp` and lowering do with it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from tdjax.codegen.rewrites import REWRITES
from tdjax.engine.primitive.generated import generated_loop
from tdjax.engine.primitive.params import LoopParams, result_axes, result_types
from tdjax.engine.primitive.plain import plain_loop
from tdjax.numerics.flags import is_debugging
from tdjax.tracing.retrace import call_compiled


def _evaluate(*operands: Array, body: ClosedJaxpr, params: LoopParams) -> list[Array]:
    # Having found a NaN in a compiled result, JAX runs each primitive alone to find its source.
    if is_debugging():
        return plain_loop(*operands, body=body, params=params)
    return call_compiled(functools.partial(loop_p.bind, body=body, params=params), *operands)


def _batch(
    operands: Sequence[Array],
    places: Sequence[int | None],
    *,
    body: ClosedJaxpr,
    params: LoopParams,
):
    """The new axis goes first in each operand that has it, and so becomes the outermost."""
    pairs = list(zip(operands, places))
    size = next(x.shape[place] for x, place in pairs if place is not None)
    bit = 1 << len(params.sizes)
    axes = tuple(old | bit * (place is not None) for old, place in zip(params.axes, places))
    params = params._replace(sizes=(*params.sizes, size), axes=axes)
    moved = [x if place is None else jnp.moveaxis(x, place, 0) for x, place in pairs]
    results = loop_p.bind(*moved, body=body, params=params)
    return results, [0 if each & bit else None for each in result_axes(body, params)]


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array], *, body: ClosedJaxpr, params: LoopParams
) -> tuple[list[Array], list[Array]]:
    moving = [n for n, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def plain(*values: Array) -> list[Array]:
        given = dict(zip(moving, values))
        return plain_loop(
            *(given.get(n, each) for n, each in enumerate(primals)), body=body, params=params
        )

    return jax.jvp(plain, [primals[n] for n in moving], [tangents[n] for n in moving])


def _lower_on_cpu(
    context: mlir.LoweringRuleContext, *operands: Any, body: ClosedJaxpr, params: LoopParams
):
    module = context.module_context
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    # An exported program must run where tdjax is absent, and a kernel cannot be split up.
    portable = module.lowering_parameters.for_export or not one_device
    lowering = plain_loop if portable or params.axes[0] or 0 in params.sizes else generated_loop
    return mlir.lower_fun(lowering, multiple_results=True)(
        context, *operands, body=body, params=params
    )


loop_p = Primitive("tdjax_loop")
loop_p.multiple_results = True
# Both lowerings expand the body's high-level primitives themselves.
loop_p.is_high = lambda *_, **__: False
loop_p.def_impl(_evaluate)
loop_p.def_abstract_eval(result_types)
batching.primitive_batchers[loop_p] = _batch
ad.primitive_jvps[loop_p] = _differentiate
# A loop inside another one becomes part of the outer loop's kernel.
REWRITES[loop_p.name] = plain_loop
mlir.register_lowering(loop_p, mlir.lower_fun(plain_loop, multiple_results=True))
mlir.register_lowering(loop_p, _lower_on_cpu, platform="cpu")
