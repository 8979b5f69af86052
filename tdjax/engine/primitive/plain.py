"""The loop in ordinary JAX. It defines what the primitive means, and runs on any device."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.codegen.grammar import Axes, union
from tdjax.engine.primitive.params import LoopParams, result_axes


def plain_loop(*operands: Array, body: ClosedJaxpr, params: LoopParams) -> list[Array]:
    """The meaning of the primitive: `lax.scan` under a `vmap` for each batch axis."""
    (first, stop), function = params.carry, jaxpr_as_fun(body)

    def one_run(count: Array, start: Array, *inputs: Array) -> list[Array]:
        constants, carry, xs = inputs[:first], list(inputs[first:stop]), inputs[stop:]

        def step(carry: list[Array], row: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            outputs = function(*constants, *carry, *row)
            return outputs[: len(carry)], outputs[len(carry) :]

        if params.runs_all_rows and params.length == 1 and not xs:
            carry, ys = step(carry, ())
            return [*carry, *(lax.expand_dims(y, [0]) for y in ys)]
        if params.runs_all_rows and jax.export.is_symbolic_dim(params.length):
            return jax.tree.leaves(lax.scan(step, carry, xs))
        if params.runs_all_rows:
            scan = _in_stretches if params.rematerialise else lax.scan
            carry, ys = scan(step, carry, xs, params.length)
            return [*carry, *ys]
        count = jnp.clip(count, 0, params.length)
        start = jnp.clip(start, 0, params.length - count)
        if params.length == 0:
            return carry

        def step_at(done: Array, carry: list[Array]) -> list[Array]:
            return step(carry, [row(each, start + done) for each in xs])[0]

        return lax.fori_loop(jnp.int32(0), count, step_at, carry)

    def mapped(function: Callable[..., list[Array]], axis: int) -> Callable[..., list[Array]]:
        def places(sets: Sequence[Axes]) -> list[int | None]:
            return [0 if axes >> axis & 1 else None for axes in sets]

        results = result_axes(body, params)
        if not params.sizes[axis]:  # There is no first run to take a shared result from.
            return jax.vmap(function, tuple(places(params.axes)), places(results), axis_size=0)
        if not union(results) >> axis & 1:
            return lambda *given: function(
                *(x if place is None else x[0] for x, place in zip(given, places(params.axes)))
            )
        batched = jax.vmap(function, tuple(places(params.axes)), axis_size=params.sizes[axis])
        # JAX may take a result to vary where the generator has seen that it does not.
        return lambda *given: [
            x[0] if place is None else x for x, place in zip(batched(*given), places(results))
        ]

    return functools.reduce(mapped, range(len(params.sizes)), one_run)(*operands)


def _in_stretches(
    step: Callable[..., PyTree], carry: list[Array], xs: Sequence[Array], length: int
) -> tuple[list[Array], list[Array]]:
    """`lax.scan` without ys, as a scan of scans whose inner states reverse mode does not keep."""
    size = max(64, math.isqrt(length))
    if (whole := length // size * size) < 2 * size:
        return lax.scan(step, carry, xs, length)
    inner = functools.partial(lax.scan, step, length=size)
    stretch = jax.checkpoint(inner, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    stretches = [x[:whole].reshape(whole // size, size, *x.shape[1:]) for x in xs]
    carry = lax.scan(stretch, carry, stretches, whole // size)[0]
    return lax.scan(step, carry, [x[whole:] for x in xs], length - whole)


def row(rows: ArrayLike, index: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(
        jnp.asarray(rows), index, 0, False, allow_negative_indices=False
    )
