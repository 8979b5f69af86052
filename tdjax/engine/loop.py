"""The loop over time, as one JAX primitive.

On a CPU it lowers to code from `codegen`. On other devices, across several devices and for export
it is `lax.scan`. `vmap` only notes one more batch axis on it, so the generator sees the whole batch
when it chooses what to put in the vector lanes. Its derivatives are loops of the same kind.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jaxtyping import Array, ArrayLike, Int, PyTree

from tdjax.engine import derivatives
from tdjax.engine.primitive.fallback import can_generate, fallbacks
from tdjax.engine.primitive.params import LoopParams
from tdjax.engine.primitive.plain import plain_loop
from tdjax.engine.primitive.rules import jvp_p, loop_p

Constants = TypeVar("Constants")
Carry = TypeVar("Carry")
Result = TypeVar("Result")

derivatives.register()


def scan(
    step: Callable[[Constants, Carry, PyTree], tuple[Carry, PyTree]],
    constants: Constants,
    carry: Carry,
    xs: PyTree = None,
    *,
    length: int | None = None,
    start: Int[ArrayLike, ""] = 0,
    count: Int[ArrayLike, ""] | None = None,
    generate: bool = True,
) -> tuple[Carry, PyTree]:
    """Like `lax.scan`, with `step(constants, carry, x)` returning the next carry and a y.

    Args:
        length: the number of steps if there are no xs.
        start: with a `count`, the first row of the xs.
        count: the number of steps, if it is known only at run time. There can then be no ys.
        generate: false asks for `lax.scan`.
    """
    types = jax.tree.map(jax.typeof, (constants, carry))
    rows = jax.tree.map(row_type, xs)
    body, (_, y) = jax.make_jaxpr(lambda *given: step(*given), return_shape=True)(*types, rows)
    options = {"length": length, "start": start, "count": count, "generate": generate}
    carry, ys = repeat(body, constants, carry, xs, **options)
    return carry, jax.tree.structure(y).unflatten(ys)


def repeat(
    body: ClosedJaxpr,
    constants: PyTree,
    carry: Carry,
    xs: PyTree,
    *,
    length: int | None = None,
    start: Int[ArrayLike, ""] = 0,
    count: Int[ArrayLike, ""] | None = None,
    generate: bool = True,
    rematerialise: bool = False,
    quick: bool = False,
) -> tuple[Carry, list[Array]]:
    """`scan`, for a step that is traced already. It returns the leaves of the ys.

    With `rematerialise`, reverse mode keeps about √steps states even if the loop is `lax.scan`.
    With `quick`, the code is slow and compiles in a third of the time, which suits little work.
    """
    state, structure = jax.tree.flatten(carry)
    fixed, rows = jax.tree.leaves(constants), jax.tree.leaves(xs)
    if any(isinstance(each, Tracer) for each in body.consts):
        body, fixed = _open(body), [*body.consts, *fixed]
    length = int(length or 0)
    if rows:
        length = cast(int, np.shape(rows[0])[0])  # For export, it may be a symbol.
    bounds = [jnp.asarray(each, jnp.int32) for each in (length if count is None else count, start)]
    operands = [*bounds, *map(jnp.asarray, (*fixed, *state, *rows))]
    places = (len(fixed), len(fixed) + len(state))
    params = LoopParams(
        places, length, count is None, rematerialise, quick, (), (0,) * len(operands)
    )
    if generate and length != 0 and can_generate(body):
        outputs = loop_p.bind(*operands, body=body, params=params)
    else:
        outputs = plain_loop(*operands, body=body, params=params)
    return structure.unflatten(outputs[: len(state)]), list(outputs[len(state) :])


def call(
    function: Callable[..., Result], *arguments: PyTree, generate: bool = True, quick: bool = False
) -> Result:
    """`function(*arguments)` as a loop of one step, which compiles far sooner than XLA would.

    If no code can be generated for it, that is no loss, and no reason is given.
    """
    trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    body, result = trace(*arguments)
    return call_traced(body, result, *arguments, generate=generate, quick=quick)


def call_traced(
    body: ClosedJaxpr, like: Result, *arguments: PyTree, generate: bool = True, quick: bool = False
) -> Result:
    """`call`, for a function that is traced already, and whose result has the form of `like`."""
    # A loop inside the function keeps its own kernel, with a layout chosen for that loop.
    generate = generate and not _contains_loop(body.jaxpr)
    with fallbacks():
        rows = repeat(body, arguments, (), None, length=1, generate=generate, quick=quick)[1]
    return jax.tree.structure(like).unflatten([lax.squeeze(row, [0]) for row in rows])


def can_call_directly(body: ClosedJaxpr) -> bool:
    """Whether `call_traced` would make one kernel of it."""
    with fallbacks():
        return not _contains_loop(body.jaxpr) and can_generate(body)


def row_type(stacked: ArrayLike) -> ShapedArray:
    whole = jax.typeof(stacked)
    if whole.sharding.mesh.empty:
        return ShapedArray(whole.shape[1:], whole.dtype, whole.weak_type)
    return jax.make_jaxpr(lambda rows: rows[0])(whole).out_avals[0]


def _contains_loop(jaxpr: Jaxpr) -> bool:
    return any(
        each.primitive in (loop_p, jvp_p) or any(map(_contains_loop, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def _open(body: ClosedJaxpr) -> ClosedJaxpr:
    """The same body, with what it has closed over as its first inputs."""
    return jax.make_jaxpr(lambda consts, *rest: eval_jaxpr(body.jaxpr, consts, *rest))(
        list(body.consts), *body.in_avals
    )
