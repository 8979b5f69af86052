"""A loop with fewer operands and results: what JAX's removal of unused code does to it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.interpreters import partial_eval
from jaxtyping import Array

from tdjax.engine.primitive.params import LoopParams, result_axes

Item = TypeVar("Item")


def needed_for(
    body: ClosedJaxpr, params: LoopParams, results: Sequence[bool]
) -> tuple[list[bool], list[bool]]:
    """The operands that some results need, and those results with the carry that they need."""
    results, carry = list(results), params.carry_operands
    while True:
        operands = [True, True, *partial_eval.dce_jaxpr(body.jaxpr, results)[1]]
        kept = [results[n] or operands[place] for n, place in enumerate(carry)]
        operands[carry.start : carry.stop] = kept
        if kept == results[: len(carry)]:
            return operands, results
        results[: len(carry)] = kept


def part_of(
    body: ClosedJaxpr, params: LoopParams, operands: Sequence[bool], results: Sequence[bool]
) -> tuple[ClosedJaxpr, LoopParams]:
    """The loop with these operands and results alone, which must not depend on the others."""
    if all(operands) and all(results):
        return body, params

    def step(*kept: Array) -> list[Array]:
        zeros = [jnp.zeros(like.shape, like.dtype) for like in body.in_avals]
        return only(with_others(jaxpr_as_fun(body), zeros, operands[2:])(*kept), results)

    traced = jax.make_jaxpr(step)(*only(body.in_avals, operands[2:]))
    jaxpr = partial_eval.dce_jaxpr(traced.jaxpr, [True] * sum(results), instantiate=True)[0]
    first, stop = (sum(operands[2 : 2 + end]) for end in params.carry)
    tangents = params.tangents and (
        tuple(only(params.tangents[0], operands)),
        tuple(only(params.tangents[1], results)),
    )
    return ClosedJaxpr(jaxpr, traced.consts), params._replace(
        carry=(first, stop), axes=tuple(only(params.axes, operands)), tangents=tangents
    )


def drop_unused(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for `partial_eval.dce_rules`. As in `lax.scan`, an unread result costs nothing."""
    equation: JaxprEqn = others[-1]  # JAX's versions differ in what comes before it.
    if all(used) or not any(used):
        return [any(used)] * len(equation.invars), equation if any(used) else None
    body, params = equation.params["body"], equation.params["params"]
    operands, results = needed_for(body, params, used)
    smaller = part_of(body, params, operands, results)
    # A result must keep its shape, but one that shared a branch with another may lose an axis.
    if result_axes(*smaller) != only(result_axes(body, params), results):
        return [True] * len(equation.invars), equation
    return operands, equation.replace(
        invars=only(equation.invars, operands),
        outvars=only(equation.outvars, results),
        params=dict(zip(("body", "params"), smaller)),
    )


def only(items: Sequence[Item], mask: Sequence[bool]) -> list[Item]:
    return list(itertools.compress(items, mask))


def with_others(
    function: Callable[..., Item], arguments: Sequence[Array], mask: Sequence[bool]
) -> Callable[..., Item]:
    """The function of the arguments that the mask chooses, with the others as they are here."""

    def partial(*chosen: Array) -> Item:
        given = iter(chosen)
        return function(*(next(given) if new else old for old, new in zip(arguments, mask)))

    return partial
