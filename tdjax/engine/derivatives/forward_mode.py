"""Forward mode, and its parting into values and tangents, with which reverse mode begins.

Forward mode is the same loop over the derivative of its step, with a tangent beside each value that
has one. For reverse mode, JAX asks for the values first. They come from the original loop, and the
loop with the tangents is set aside until `reverse_mode.py` transposes it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Trace
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun, set_current_trace
from jax.interpreters import ad, partial_eval
from jaxtyping import Array

from tdjax.codegen.grammar import Unsupported
from tdjax.engine.primitive.fallback import explain, report
from tdjax.engine.primitive.params import LoopParams, block_of, result_axes
from tdjax.engine.primitive.plain import plain_loop
from tdjax.engine.primitive.pruning import only, part_of, with_others
from tdjax.engine.primitive.rules import jvp_p, loop_p


def jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, body: ClosedJaxpr, params: LoopParams
) -> tuple[list[Array], list[Array]]:
    given = [type(each) is not ad.Zero and _is_float(each) for each in tangents]
    derived, has_tangent, gives_tangent = _derived_step(body, params, given)
    try:
        block_of(derived)
    except Unsupported as reason:
        report(explain(reason))
        plain = with_others(functools.partial(plain_loop, body=body, params=params), primals, given)
        return jax.jvp(plain, only(primals, given), only(tangents, given))

    tangents = [t if is_given else x for x, t, is_given in zip(primals, tangents, given)]
    for place in params.carry_operands:
        if has_tangent[place] and not given[place]:
            tangents[place] = jnp.zeros_like(primals[place])
    first, stop = (end + sum(has_tangent[2 : 2 + end]) for end in params.carry)
    derived_params = params._replace(
        carry=(first, stop),
        axes=tuple(_paired(params.axes, params.axes, has_tangent)),
        tangents=(_tangent_marks(has_tangent), _tangent_marks(gives_tangent)),
    )
    results = jvp_p.bind(
        *_paired(primals, tangents, has_tangent), body=derived, params=derived_params
    )
    axes = result_axes(body, params)
    wanted = _paired(axes, axes, gives_tangent)
    results = map(params.with_axes, results, result_axes(derived, derived_params), wanted)
    values, slopes = [], []
    for gives in gives_tangent:
        values.append(next(results))
        slopes.append(next(results) if gives else ad.Zero(jax.typeof(values[-1]).to_tangent_aval()))
    return values, slopes


def _derived_step(
    body: ClosedJaxpr, params: LoopParams, given: Sequence[bool]
) -> tuple[ClosedJaxpr, list[bool], list[bool]]:
    """The step with tangents, and which operands and which results have one.

    A part of the carry has one as soon as any step gives it one. The others have none at all, as
    in `lax.scan`, since a tangent of 0 would cost time and could meet an infinite slope.
    """
    has_tangent, gives_tangent, carry = list(given), list[bool](), params.carry_operands

    def noting_tangents(*inputs: Array) -> list[Array]:
        outputs = jaxpr_as_fun(body)(*inputs)
        gives_tangent[:] = [
            isinstance(x, ad.JVPTracer) and type(x.tangent) is not ad.Zero and _is_float(x)
            for x in outputs
        ]
        for n, place in enumerate(carry):
            gives_tangent[n] |= has_tangent[place]
        return outputs

    def step(*inputs: Array) -> list[Array]:
        marks = _tangent_marks(has_tangent[2:])
        primals = only(inputs, [not each for each in marks])
        function = with_others(noting_tangents, primals, has_tangent[2:])
        values, slopes = jax.jvp(function, only(primals, has_tangent[2:]), only(inputs, marks))
        return _paired(values, slopes, gives_tangent)

    while True:
        types = _paired(body.in_avals, body.in_avals, has_tangent[2:])
        derived = jax.make_jaxpr(lambda *inputs: step(*inputs))(*types)
        if has_tangent[carry.start : carry.stop] == gives_tangent[: len(carry)]:
            return derived, has_tangent, gives_tangent
        has_tangent[carry.start : carry.stop] = gives_tangent[: len(carry)]


def values_first(
    trace: Trace, *operands: Any, body: ClosedJaxpr, params: LoopParams
) -> list[Array]:
    """The rule for partial evaluation, in which the values are known and the tangents are not."""
    is_value, gives_value = params.values
    values = only(operands, is_value)
    with set_current_trace(trace):
        results = loop_p.bind(*operands, body=body, params=params)
        if all(map(_is_known, operands)) or not all(map(_is_known, values)):
            return results
        known = iter(_values(body, params, *values))
    return [next(known) if gives else x for x, gives in zip(results, gives_value)]


def values_first_in_a_checkpoint(
    _: Callable[..., object], unknown: Sequence[bool], at_hand: Sequence[bool], equation: JaxprEqn
) -> tuple[JaxprEqn | None, JaxprEqn, list[bool], list[bool], list[Var]]:
    """The same under `jax.checkpoint`, which keeps the operands and runs the loop again later."""
    body, params = equation.params["body"], equation.params["params"]
    (is_value, gives_value), count = params.values, len(equation.outvars)
    kept = [x for x, has in zip(equation.invars, at_hand) if isinstance(x, Var) and not has]
    if any(only(unknown, is_value)):
        return None, equation, [True] * count, [True] * count, kept
    if not any(unknown):
        return equation, equation, [False] * count, [True] * count, kept
    inputs = only(equation.invars, is_value)
    values = jax.jit(functools.partial(_values, body, params))
    (call,) = jax.make_jaxpr(values)(*(each.aval for each in inputs)).eqns
    first = call.replace(invars=inputs, outvars=only(equation.outvars, gives_value))
    return first, equation, list(map(operator.not_, gives_value)), [True] * count, kept


def _values(body: ClosedJaxpr, params: LoopParams, *operands: Array) -> list[Array]:
    """The results of a derived loop that are not tangents."""
    alone, own = part_of(body, params, *params.values)
    results = loop_p.bind(*operands, body=alone, params=own._replace(tangents=None))
    wanted = only(result_axes(body, params), params.values[1])
    return list(map(params.with_axes, results, result_axes(alone, own), wanted))


def _paired(values: Sequence[Any], tangents: Sequence[Any], has: Sequence[bool]) -> list[Any]:
    """Each value, followed by its tangent if it has one."""
    return [x for *pair, both in zip(values, tangents, has) for x in pair[: 1 + both]]


def _tangent_marks(has: Sequence[bool]) -> tuple[bool, ...]:
    return tuple(_paired([False] * len(has), [True] * len(has), has))


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def _is_known(operand: Any) -> bool:
    return not isinstance(operand, partial_eval.JaxprTracer) or operand.is_known()
