"""The primitive itself, and what `vmap` and lowering do with it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array

from tdjax.codegen.rewrites import REWRITES
from tdjax.engine.primitive.fallback import report, why_not_generated
from tdjax.engine.primitive.generated import generated_loop
from tdjax.engine.primitive.params import LoopParams, result_axes, result_types
from tdjax.engine.primitive.plain import plain_loop
from tdjax.engine.primitive.pruning import drop_unused
from tdjax.numerics.flags import is_debugging
from tdjax.tracing.retrace import call_compiled


def _evaluate(*operands: Array, body: ClosedJaxpr, params: LoopParams) -> list[Array]:
    # Having found a NaN in a compiled result, JAX runs each primitive alone to find its source.
    if is_debugging():
        return plain_loop(*operands, body=body, params=params)
    return call_compiled(functools.partial(loop_p.bind, body=body, params=params), *operands)


def _batch(
    primitive: Primitive,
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
    results = primitive.bind(*moved, body=body, params=params)
    varies = [bool(each & bit) for each in result_axes(body, params)]
    # `jacfwd` maps the tangents alone. A value that shares a branch with one only seems to vary.
    if params.tangents and size and all(t or not a & bit for t, a in zip(params.tangents[0], axes)):
        is_tangent = params.tangents[1]
        results = [x[0] if v and not t else x for x, v, t in zip(results, varies, is_tangent)]
        varies = [v and t for v, t in zip(varies, is_tangent)]
    return results, [0 if each else None for each in varies]


def _lower_on_cpu(
    context: mlir.LoweringRuleContext, *operands: Any, body: ClosedJaxpr, params: LoopParams
):
    def lower(loop: Callable[..., list[Array]]):
        lowering = mlir.lower_fun(loop, multiple_results=True)
        return lowering(context, *operands, body=body, params=params)

    module = context.module_context
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    # An exported program must run where tdjax is absent, and a kernel cannot be split up.
    portable = module.lowering_parameters.for_export or not one_device
    if portable or params.axes[0] or 0 in params.sizes:
        return lower(plain_loop)
    # A derivative is checked only here, as reverse mode never runs the step that `jvp` made.
    if not (reason := why_not_generated(body)):
        return lower(generated_loop)
    results = lower(plain_loop)
    report(reason)
    return results


def _define(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    # Both lowerings expand the body's high-level primitives themselves.
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(result_types)
    batching.primitive_batchers[primitive] = functools.partial(_batch, primitive)
    partial_eval.dce_rules[primitive] = drop_unused
    # A loop inside another one becomes part of the outer loop's kernel.
    REWRITES[name] = plain_loop
    mlir.register_lowering(primitive, mlir.lower_fun(plain_loop, multiple_results=True))
    mlir.register_lowering(primitive, _lower_on_cpu, platform="cpu")
    return primitive


loop_p = _define("tdjax_loop")
# The same loop, whose values and tangents reverse mode has yet to part. See `derivatives/`.
jvp_p = _define("tdjax_loop_jvp")
