"""`td.scan`: a user's own loop, on the generated code."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from tdjax import graph
from tdjax.engine import loop
from tdjax.engine.primitive.fallback import can_generate
from tdjax.numerics.flags import is_set
from tdjax.tracing.program import bind
from tdjax.tracing.retrace import call_compiled

Carry = TypeVar("Carry")


def scan(
    f: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    init: Carry,
    xs: PyTree = None,
    length: int | None = None,
    *,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan`, run as one generated loop on a CPU, also under your own `jit` and `vmap`.

    It has the errors of `lax.scan`, and its results to rounding. If no code can be generated for
    `f`, it runs `lax.scan`, and logs the reason once as a warning of the logger "tdjax". It is also
    `lax.scan`, without a warning, under `disable_jit` and export, on other devices and across
    several, and for 2³¹ steps or more.

    Its derivatives are generated loops too. The automatic checks of `checkify` do not look inside.

    Args:
        f: takes the carry and a row of `xs`, and returns the next carry and an output.
        init: the first carry.
        xs: arrays with the steps on their first axis, or None.
        length: the number of steps, which is needed if there are no `xs`.
        reverse: whether to go from the last row to the first.
        unroll: as in `lax.scan`. The generated loop ignores it.

    Returns:
        The last carry, and the outputs with the steps on their first axis.

    Examples:
        >>> total, before = scan(lambda total, x: (total + x, total), 0, jnp.arange(1, 5))
        >>> int(total), before.tolist()
        (10, [0, 1, 3, 6])
    """
    plain = functools.partial(lax.scan, f, init, xs, length, reverse=reverse, unroll=unroll)
    if is_set("disable_jit"):
        return plain()
    # `lax.scan` itself checks the arguments, promotes the carry and traces `f`. Its equations are
    # then replayed, with the loop exchanged for ours.
    traced, result = jax.make_jaxpr(lambda: plain(), return_shape=True)()

    def run(equation: JaxprEqn, operands: list[PyTree]) -> list[Array]:
        return (_run_loop if equation.primitive.name == "scan" else bind)(equation, *operands)

    leaves = graph.inline(traced, [], lambda value, _: value, run)
    return jax.tree.structure(result).unflatten(map(jnp.asarray, leaves))


def _run_loop(equation: JaxprEqn, *operands: ArrayLike) -> list[Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # The generated loop counts in int32, and only export has symbolic lengths.
    countable = isinstance(length, int) and 0 < length < 2**31
    if not (countable and can_generate(body)):
        plain = functools.partial(bind, equation)
        return plain(*operands) if equation.effects else call_compiled(plain, *operands)

    def in_order(stacked: Sequence[ArrayLike]) -> list[Array]:
        return [jnp.flip(x, 0) if equation.params["reverse"] else jnp.asarray(x) for x in stacked]

    # JAX's versions say in different ways which operands are scanned, but the ranks tell.
    stop = sum(jnp.ndim(x) == row.ndim for x, row in zip(operands, body.in_avals))
    first = stop - sum(y.aval.ndim == row.ndim for y, row in zip(equation.outvars, body.out_avals))  # pyright: ignore[reportAttributeAccessIssue]
    constants, carry, xs = operands[:first], operands[first:stop], in_order(operands[stop:])
    carry, ys = loop.repeat(body, constants, carry, xs, length=length)
    results = zip([*map(jnp.asarray, carry), *in_order(ys)], body.out_avals)
    return [_weakly_typed(x) if like.weak_type else x for x, like in results]


def _weakly_typed(x: Array) -> Array:
    return lax.convert_element_type_p.bind(x, new_dtype=x.dtype, weak_type=True, sharding=None)
