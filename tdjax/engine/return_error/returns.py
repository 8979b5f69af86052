"""The return that follows each step of a stream, which every learner and setting then shares.

G = r + γG′, where G′ is 0 after an episode's last step, however it ends, and after the run's.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from tdjax.core.problem import Problem, Stream, checked_take
from tdjax.core.transition import Transition
from tdjax.numerics.count import Count
from tdjax.numerics.precision import in_dtypes_of

Returns = Float[Array, "*steps"]

_STEPS_AHEAD = 32
# Working forwards from a known return magnifies its rounding error, by at most this factor.
_MOST_MAGNIFIED = 8


class WithReturn(NamedTuple):
    transition: Transition
    returns: Returns


def partial_returns(stack: Transition, steps: Int[ArrayLike, ""]) -> tuple[Returns, Returns]:
    """For each step, its return within the stack, and the weight in it of the return that follows.

    The run ends after so many `steps`.
    """
    reward, discount = (jnp.asarray(x) for x in (stack.reward, stack.discount))
    shape = jnp.broadcast_shapes(reward.shape[1:], discount.shape[1:])
    left = steps - jnp.arange(len(reward), dtype=jnp.int32)

    def back(later: tuple[Array, Array], step: PyTree) -> PyTree:
        reward, discount, last, left = step
        reward, discount = (jnp.broadcast_to(x, shape) for x in (reward, discount))
        discount = jnp.where(last | (left <= 1), 0, discount)
        now = jnp.where(left > 0, reward, 0) + discount * later[0], discount * later[1]
        return now, now

    beyond = jnp.zeros(shape, reward.dtype), jnp.ones(shape, reward.dtype)
    rows = reward, discount.astype(reward.dtype), jnp.asarray(stack.last, bool), left
    return lax.scan(back, beyond, rows, reverse=True)[1]


class Cursor(NamedTuple):
    """`next_return` is that of the next step. Its rounding error has grown by 1/`accuracy`."""

    own: PyTree
    done: Count
    next_return: Returns
    accuracy: Returns


class LookingAhead(Stream):
    """Another stream's transitions, each with its return, in memory that does not grow.

    The return that follows a chunk is found by sampling on, until the rest is below rounding. Where
    chunks are short beside the horizon, it follows from the one before, as G′ = (G − r)/γ.

    Attributes:
        length: the steps of the run, or the most in an episode if it is counted `by_episodes`.
    """

    stream: Stream
    problem: Problem
    length: Count
    by_episodes: bool = eqx.field(static=True)

    def take(self, cursor: Cursor, steps: int) -> tuple[Cursor, WithReturn]:
        own, items = checked_take(self.problem, self.stream, cursor.own, steps)
        done = cursor.done.plus(steps)
        left = steps + 1 if self.by_episodes else cursor.done.until(self.length)
        partial, weights = partial_returns(items, left)
        accuracy = cursor.accuracy * weights[0]
        is_known = accuracy * _MOST_MAGNIFIED > 1
        following = (cursor.next_return - partial[0]) / jnp.where(is_known, weights[0], 1)
        left = (Count.of(0) if self.by_episodes else done).until(self.length)
        following = jnp.where(is_known, following, self._ahead(own, left, ~is_known, following))
        after = Cursor(own, done, following, jnp.where(is_known, accuracy, 1))
        return after, WithReturn(items, partial + weights * following[None])

    def _ahead(self, cursor: PyTree, left: Int[Array, ""], wanted: Array, like: Returns) -> Returns:
        def further(carry: PyTree) -> PyTree:
            cursor, left, total, weight = carry
            after, items = checked_take(self.problem, self.stream, cursor, _STEPS_AHEAD)
            partial, weights = partial_returns(items, left)
            after = in_dtypes_of(jax.tree.map(jnp.asarray, after), cursor)
            return after, left - _STEPS_AHEAD, total + weight * partial[0], weight * weights[0]

        def matters(carry: PyTree) -> Array:
            return (carry[3] > jnp.finfo(like.dtype).eps).any()

        first = cursor, left, jnp.zeros_like(like), wanted.astype(like.dtype)
        return lax.while_loop(matters, further, first)[2]


def looking_ahead(
    problem: Problem, stream: Stream, items: Transition, length: Count, by_episodes: bool
) -> LookingAhead:
    """`items` has the shapes and dtypes of some of the stream's transitions."""
    like = jax.eval_shape(partial_returns, items, 1)[0]
    unknown = jnp.zeros(like.shape[1:], like.dtype)
    start = Cursor(stream.start, Count.of(0), unknown, unknown)
    return LookingAhead(start, stream, problem, length, by_episodes)
