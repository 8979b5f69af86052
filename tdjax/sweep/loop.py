"""The loop over the steps of one chunk. It works alike on one run and on a block of lanes."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tdjax.core.scans import row
from tdjax.sweep.scoring import Stops

Step = Callable[..., Any]
Wrap = Callable[[Callable[[], Any]], Any]  # Calls a loop, perhaps as native code.
Score = Callable[[Any], tuple[Array, Array]]  # For the window, and for the curve.


class Run(NamedTuple):
    """A learner's state, and the scores so far. The curve's last slot takes those not wanted."""

    state: Any
    total: Float[Array, "..."]
    rounding: Float[Array, "..."]
    curve: Float[Array, "slot ..."]

    @classmethod
    def begin(cls, state: Any, zero: Array, points: int) -> "Run":
        return cls(state, zero, zero, jnp.broadcast_to(zero, (points + 1, *zero.shape)))

    def after(self, state: Any, subtotal: Array, curve: Array) -> "Run":
        # Kahan's sum: a plain float32 total stops growing on long windows.
        subtotal -= self.rounding
        total = self.total + subtotal
        return Run(state, total, (total - self.total) - subtotal, curve)


def _record(scores: Any, in_window: Any, slot: Any, total: Array, curve: Array) -> Any:
    curve = lax.dynamic_update_index_in_dim(curve, scores[1], slot, 0, allow_negative_indices=False)
    return total + jnp.where(in_window, scores[0], 0), curve


def between_stops(
    step: Step,
    score: Score | None,
    run: Run,
    items: Any,
    stops: Stops,
    wrap: Wrap = operator.call,
    stride: int = 0,
) -> Run:
    """Step without a pause from each stop to the next. The stops are data, so none recompiles.

    With a `stride`, `step` takes that many items at once, and then how many of them count.
    """

    def until(state: Any, first: Any, end: Any) -> Any:
        def many(i: Array, state: Any) -> Any:
            at = first + i * stride + jnp.arange(stride, dtype=jnp.int32)
            rows = jax.tree.map(lambda x: x.at[at].get(mode="clip"), items)
            return step(state, rows, jnp.minimum(end - at[0], stride))

        if stride:
            return lax.fori_loop(jnp.int32(0), -((first - end) // stride), many, state)
        return wrap(lambda: lax.fori_loop(first, end, lambda i, s: step(s, row(items, i)), state))

    if score is None:
        return run._replace(state=until(run.state, jnp.int32(0), row(stops.bounds, stops.used)))

    def segment(j: Array, carry: Any) -> Any:
        state = until(carry[0], row(stops.bounds, j), row(stops.bounds, j + 1))
        return state, *_record(score(state), *row((stops.in_window, stops.slot), j), *carry[1:])

    start = (run.state, jnp.zeros_like(run.total), run.curve)
    return run.after(*lax.fori_loop(jnp.int32(0), stops.used, segment, start))


def step_by_step(step: Step, score: Score | None, run: Run, items: Any, marks: Any) -> Run:
    """The same as one scan of fixed length, which reverse-mode differentiation needs."""

    def body(carry: Any, inputs: Any) -> tuple[Any, None]:
        item, (in_window, slot) = inputs
        state = step(carry[0], item)
        if score is None:
            return (state, *carry[1:]), None
        wanted = in_window | (slot < len(run.curve) - 1)
        value = lax.cond(wanted, score, lambda _: (jnp.zeros_like(run.total),) * 2, state)
        return (state, *_record(value, in_window, slot, *carry[1:])), None

    start = (run.state, jnp.zeros_like(run.total), run.curve)
    return run.after(*lax.scan(body, start, (items, marks))[0])
