"""`vmap` with the batch axis last in every intermediate value.

`jax.vmap` moves the batch axis to the front, so a CPU's vector units work across a few features.
Here they work across the batch, the lanes. A value that all lanes share has no lane axis, and is
computed once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tdjax.core.jaxprs import Program, Step

Hold = Callable[[Array], Array]

POINTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq erf exp exp2 expm1
    floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# Outside one native loop, a product this large is better left to the library.
_LIBRARY_WORK = 600
_LONGEST_SUM = 25
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze")
_SUMS = ("dot_general", "reduce_sum")


def run_lanes(
    program: Program, arguments: Any, varies: Any, wanted: Any, lanes: int, hold: Hold | None
) -> Any:
    """Run `program` on arguments whose leaves end in a lane axis where `varies` is true.

    The leaves of the result end in a lane axis where `wanted` is true, which must include all
    those that vary. `hold` is applied to each value that is about to be spread over a larger one,
    and to each intermediate that is about to be summed in a product.
    """
    values = program.values(jax.tree.leaves(arguments))
    varying = program.tainted(jax.tree.leaves(varies))
    unheld = {slot: step for step in program.steps for slot in step.outputs}

    def run(step: Step) -> None:
        inputs, flags = [values[slot] for slot in step.inputs], flags_of(step)
        values.update(zip(step.outputs, _run_step(step, inputs, flags, lanes, hold)))

    def flags_of(step: Step) -> list[bool]:
        return [slot in varying for slot in step.inputs]

    def keep(slot: int) -> None:
        if not (hold and (source := unheld.pop(slot, None))):
            return
        if source.name in _VIEWS:  # XLA would copy a view that is held, a number at a time.
            keep(source.inputs[0])
            run(source)
        else:
            values[slot] = hold(values[slot])

    for step in program.steps:
        inner = varying.difference(program.outputs) if step.name == "dot_general" else ()
        summed = [slot for slot in step.inputs if slot in inner]
        for slot in (*_spread_inputs(step, flags_of(step), values, lanes), *summed):
            keep(slot)
        run(step)
        if step.name in _SUMS and 1 < step.result.size < step.work:  # A sum in a sum is slow too.
            keep(step.outputs[0])
    return program.unflatten(
        [
            _widen(values[slot], lanes) if want and slot not in varying else values[slot]
            for slot, want in zip(program.outputs, jax.tree.leaves(wanted))
        ]
    )


def _spread_inputs(step: Step, flags: list[bool], values: dict[int, Any], lanes: int) -> list[int]:
    if step.name not in POINTWISE and step.name != "dot_general":
        return []
    size = step.work * (lanes if any(flags) else 1)
    return [slot for slot in step.inputs if values[slot].size < size]


def _widen(value: Array, lanes: int) -> Array:
    return lax.broadcast_in_dim(value, (*value.shape, lanes), range(value.ndim))


def _run_step(
    step: Step, inputs: list[Any], flags: list[bool], lanes: int, hold: Hold | None
) -> Sequence[Any]:
    name, params = step.name, step.equation.params
    if name == "dot_general" and (hold or step.work < _LIBRARY_WORK):
        return [_dot(step, inputs, flags, lanes, hold)]
    if name == "pow" and hold and not any(flags) and step.result.shape == ():
        # A schedule's power is mostly 1, and the library's call costs a third of a cheap step.
        return lax.cond(inputs[1] == 1, lambda: inputs[:1], lambda: step.bind(*inputs))
    if not any(flags):
        return step.bind(*inputs)
    shape = (*step.result.shape, lanes)
    if name in POINTWISE:
        wide = [x if flag else _widen(jnp.asarray(x), 1) for x, flag in zip(inputs, flags)]
        return step.bind(*(jnp.broadcast_to(x, shape) for x in wide))
    if name == "broadcast_in_dim":
        kept = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(inputs[0], shape, kept)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(inputs[0], shape)]
    if name in ("concatenate", "stack"):
        wide = [x if flag else _widen(x, lanes) for x, flag in zip(inputs, flags)]
        return step.bind(*wide)
    if name == "dynamic_update_slice" and not any(flags[2:]):  # `vmap` would make it a scatter.
        wide = [x if flag else _widen(x, lanes) for x, flag in zip(inputs[:2], flags)]
        corner = [*inputs[2:], jnp.zeros_like(inputs[-1], shape=())]
        return step.bind(*wide, *corner) if inputs[2:] else wide[1:]
    in_axes = [x.ndim - 1 if flag else None for x, flag in zip(inputs, flags)]
    return jax.vmap(step.bind, in_axes, -1)(*inputs)


def _dot(
    step: Step, inputs: list[Array], flags: list[bool], lanes: int, hold: Hold | None
) -> Array:
    """A product as multiply and sum, which fuses with its neighbours as a library call cannot."""
    contracted, batch = step.equation.params["dimension_numbers"]
    result = step.result
    free = [
        [axis for axis in range(x.ndim - flag) if axis not in (*contracted[side], *batch[side])]
        for side, (x, flag) in enumerate(zip(inputs, flags))
    ]
    summed = tuple(inputs[0].shape[axis] for axis in contracted[0])
    shape = (*summed, *result.shape, *[lanes] * any(flags))
    start = len(summed) + len(batch[0])
    factors = []
    for side, (x, flag) in enumerate(zip(inputs, flags)):
        order = [*contracted[side], *batch[side], *free[side], *[x.ndim - 1] * flag]
        own = range(start + side * len(free[0]), start + side * len(free[0]) + len(free[side]))
        places = [*range(start), *own, *[len(shape) - 1] * flag]
        factors.append(lax.broadcast_in_dim(x.astype(result.dtype).transpose(order), shape, places))
    product = (factors[0] * factors[1]).reshape(math.prod(summed), *shape[len(summed) :])
    return _sum_rows(product, hold) if hold and any(flags) else product.sum(0, dtype=result.dtype)


def _sum_rows(rows: Array, hold: Hold) -> Array:
    """LLVM vectorises a sum across the lanes only if it can unroll it, so long ones go in parts."""
    if len(rows) <= _LONGEST_SUM:
        return rows.sum(0, dtype=rows.dtype)
    size = min(range(10, 4, -1), key=lambda size: len(rows) % size)
    whole = len(rows) // size * size
    parts = rows[:whole].reshape(-1, size, *rows.shape[1:]).sum(1, dtype=rows.dtype)
    return _sum_rows(hold(parts), hold) + rows[whole:].sum(0, dtype=rows.dtype)
