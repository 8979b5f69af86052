"""Reverse mode, which is the transpose of the loop with tangents.

One pass forwards keeps the state at the start of each stretch of about √steps steps. The stretches
are then undone from the last to the first. Each is one call of a kernel, which runs the stretch
again, keeps what the way back needs, and goes back. So that never leaves the lanes or the cache.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.interpreters import ad
from jaxtyping import Array, ArrayLike

from tdjax.codegen.grammar import Axes, members
from tdjax.engine.primitive.fallback import can_generate
from tdjax.engine.primitive.mapping import batched
from tdjax.engine.primitive.params import LoopParams, result_axes
from tdjax.engine.primitive.plain import plain_loop
from tdjax.engine.primitive.pruning import only, part_of, with_others
from tdjax.engine.primitive.rules import loop_p
from tdjax.tracing.retrace import call_compiled

# Around a shorter stretch, moving the state in and out of the lanes would take much of the time.
_SHORTEST_STRETCH = 128

# These hold arrays by their place among the loop's operands, or among its results.
ByPlace = dict[int, Array]


def transpose(
    cotangents: Sequence[Any], *operands: Any, body: ClosedJaxpr, params: LoopParams
) -> list[Array | None]:
    wanted = list(map(ad.is_undefined_primal, operands))
    given = {n: each for n, each in enumerate(cotangents) if type(each) is not ad.Zero}
    is_counted = params.runs_all_rows and isinstance(params.length, int) and all(params.sizes)
    if params.tangents and is_counted and not any(only(wanted, params.values[0])):
        values = {n: x for n, x in enumerate(operands) if params.values[0][n]}
        found = call_compiled(_Backwards(body, params, wanted), values, given)
        return [found[n] if is_wanted else None for n, is_wanted in enumerate(wanted)]

    def plain(*operands: Array) -> list[Array]:
        results = plain_loop(*operands, body=body, params=params)
        return [results[n] for n in given]

    types = (each.aval for each in only(operands, wanted))
    found = iter(
        jax.linear_transpose(with_others(plain, operands, wanted), *types)([*given.values()])
    )
    return [next(found) if is_wanted else None for is_wanted in wanted]


class _Backwards:
    """From the loop's values and its results' cotangents to the `wanted` operands' cotangents.

    On the way back every run has its own cotangents. An operand that runs share gets their sum,
    and the cotangent of a result that they share is given to the first of them alone.
    """

    def __init__(self, body: ClosedJaxpr, params: LoopParams, wanted: Sequence[bool]) -> None:
        self._body, self._params = body, params
        self._every, carry = 2 ** len(params.sizes) - 1, params.carry_operands
        is_value, gives_value = params.values
        self._state = [n for n in carry if is_value[n]]
        self._carried = [n for n in carry if not is_value[n]]
        self._linear = [n for n, each in enumerate(wanted) if each or n in self._carried]
        is_state = [gives and n < len(carry) for n, gives in enumerate(gives_value)]
        self._forward_body, forward = part_of(body, params, is_value, is_state)
        self._state_axes = dict(zip(self._state, result_axes(self._forward_body, forward)))
        self._axes = dict(enumerate(params.axes)) | self._state_axes
        axes = tuple(only(list(self._axes.values()), is_value))
        self._forward_params = forward._replace(axes=axes, tangents=None)

    def __call__(self, values: ByPlace, given: ByPlace) -> ByPlace:
        params, first = self._params, self._params.carry_operands.start
        size = _stretch(params.length)
        whole, rest = divmod(params.length, size)
        starts = jnp.arange(0, whole * size, size, jnp.int32)
        state = {n: params.with_axes(values[n], params.axes[n], self._axes[n]) for n in self._state}
        totals = {n: self._zeros(n) for n in self._linear}
        results = result_axes(self._body, params)
        for n in self._carried:
            if n - first in given:
                totals[n] = self._for_every_run(given[n - first], results[n - first])
        ys = {n: each for n, each in given.items() if n >= len(params.carry_operands)}

        def forwards(state: ByPlace, start: Array) -> tuple[ByPlace, ByPlace]:
            operands = self._rows(values | state, start, size).values()
            own = self._forward_params._replace(length=size)
            return dict(
                zip(state, loop_p.bind(*operands, body=self._forward_body, params=own))
            ), state

        def back(size: int, totals: ByPlace, stretch: tuple[ArrayLike, ByPlace]) -> ByPlace:
            start, state = stretch
            cotangents = {n - first: totals[n] for n in self._carried}
            for n, each in ys.items():
                rows = lax.dynamic_slice_in_dim(each, start, size, results[n].bit_count())
                cotangents[n] = self._for_every_run(rows, results[n])
            found = self._undo(size, self._rows(values | state, start, size), cotangents)
            return {n: self._added(n, totals[n], found[n], start) for n in totals}

        if params.length == size:
            totals = back(size, totals, (0, state))
        else:
            state, kept = lax.scan(forwards, state, starts)
            totals = back(rest, totals, (whole * size, state)) if rest else totals
            step = lambda totals, stretch: (back(size, totals, stretch), None)  # noqa: E731
            totals = lax.scan(step, totals, (starts, kept), reverse=True)[0]
        return totals | {n: self._summed(totals[n], params.axes[n]) for n in self._carried}

    def _undo(self, size: int, values: ByPlace, cotangents: ByPlace) -> ByPlace:
        """The cotangents of one stretch's operands, for every run."""
        count = len(self._params.axes)
        one_run = self._params._replace(
            length=size, rematerialise=False, sizes=(), axes=(0,) * count
        )

        def undo(values: ByPlace, cotangents: ByPlace) -> ByPlace:
            zeros = {n: jnp.zeros(*self._type(n, size)) for n in range(count) if n not in values}

            def linear(tangents: ByPlace) -> ByPlace:
                operands = zeros | values | tangents
                results = plain_loop(
                    *(operands[n] for n in range(count)), body=self._body, params=one_run
                )
                return {n: results[n] for n in cotangents}

            return jax.linear_transpose(linear, {n: zeros[n] for n in self._linear})(cotangents)[0]

        axes = {n: self._axes[n] for n in values}, dict.fromkeys(cotangents, self._every)
        in_one_kernel = functools.partial(_in_one_kernel, undo)
        return batched(in_one_kernel, axes, self._every, self._params.sizes[::-1])(
            values, cotangents
        )

    def _type(self, place: int, length: int) -> tuple[tuple[int, ...], jnp.dtype]:
        """The shape and dtype of an operand of one run."""
        like, is_rows = self._body.in_avals[place - 2], place >= self._params.carry_operands.stop
        return (*[length] * is_rows, *like.shape), like.dtype

    def _zeros(self, place: int) -> Array:
        shape, dtype = self._type(place, self._params.length)
        axes = self._every if place in self._carried else self._axes[place]
        return jnp.zeros((*self._params.batch_shape(axes), *shape), dtype)

    def _rows(self, operands: ByPlace, start: ArrayLike, size: int) -> ByPlace:
        """The operands, with the xs cut to one stretch."""
        return {
            n: lax.dynamic_slice_in_dim(x, start, size, self._axes[n].bit_count())
            if n >= self._params.carry_operands.stop
            else x
            for n, x in sorted(operands.items())
        }

    def _added(self, place: int, total: Array, found: Array, start: ArrayLike) -> Array:
        if place in self._carried:
            return found
        found = self._summed(found, self._axes[place])
        if place < self._params.carry_operands.start:
            return total + found
        return lax.dynamic_update_slice_in_dim(total, found, start, self._axes[place].bit_count())

    def _lacking(self, axes: Axes) -> list[int]:
        return [n for n, axis in enumerate(members(self._every)) if not axes >> axis & 1]

    def _summed(self, cotangent: Array, axes: Axes) -> Array:
        return lax.reduce_sum(cotangent, self._lacking(axes))

    def _for_every_run(self, cotangent: Array, axes: Axes) -> Array:
        first = jnp.expand_dims(cotangent, self._lacking(axes))
        missing = (n - m for n, m in zip(self._params.batch_shape(self._every), first.shape))
        padding = [(0, n) for n in missing] + [(0, 0)] * (cotangent.ndim - axes.bit_count())
        return jnp.pad(first, padding) if axes != self._every else cotangent


def _in_one_kernel(function: Callable[..., ByPlace], *arguments: ByPlace) -> ByPlace:
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = [jnp.int32(1), jnp.int32(0), *jax.tree.leaves(arguments)]
    count = len(operands) - 2
    params = LoopParams((count, count), 1, True, False, False, (), (0,) * len(operands))
    loop = loop_p.bind if can_generate(traced) else plain_loop
    rows = loop(*operands, body=traced, params=params)
    return jax.tree.structure(like).unflatten([lax.squeeze(row, [0]) for row in rows])


def _stretch(length: int) -> int:
    """A divisor of the length is preferred, as a shorter last stretch is compiled apart."""
    least = max(_SHORTEST_STRETCH, math.isqrt(length))
    if length < 2 * least:
        return length
    return next((size for size in range(least, 2 * least) if length % size == 0), least)
