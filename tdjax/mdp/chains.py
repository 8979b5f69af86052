"""Sums and limits along a Markov chain, in which a small probability keeps its digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

TransitionMatrix = Float[Array, "state state"]


class Chain(NamedTuple):
    """P, and what each of its rows lacks to sum to 1. `ending` is None if the chain never ends."""

    transitions: TransitionMatrix
    ending: Float[Array, " state"] | None

    def difference(self, decay: ArrayLike) -> TransitionMatrix:
        """I − decay·P. Its diagonal is summed from the ways out of a state, so nothing cancels."""
        diagonal = jnp.eye(len(self.transitions), dtype=bool)
        moves = jnp.where(diagonal, 0, decay * self.transitions)
        matrix = jnp.diag(self._stopping(decay) + moves.sum(1)) - moves
        return with_derivative_of(-(self.transitions * decay), matrix)

    def discounted_sum(
        self, decay: ArrayLike, terms: Float[Array, "state ..."]
    ) -> Float[Array, "state ..."]:
        """(I − decay·P)⁻¹ terms."""
        matrix = self.difference(decay)
        # The transpose needs no pivoting, which would mix states that never reach each other.
        transposed, stopping = lax.stop_gradient((matrix.T, self._stopping(decay)))
        factors, _, order = lax.linalg.lu(transposed)
        if self.ending is not None:
            factors, order = _redo_if_cancelled(factors, order, transposed, stopping)

        def solve(_: object, terms: Array) -> Array:
            sums = _by_upper(factors, terms.reshape(len(terms), -1))
            sums = lax.linalg.triangular_solve(
                factors, sums, left_side=True, lower=True, transpose_a=True, unit_diagonal=True
            )
            return (
                jnp.zeros_like(sums).at[order].set(sums, unique_indices=True).reshape(terms.shape)
            )

        def solve_transposed(_: object, terms: Array) -> Array:
            return jax.linear_transpose(lambda terms: solve(None, terms), terms)(terms)[0]

        return lax.custom_linear_solve(lambda sums: matrix @ sums, terms, solve, solve_transposed)

    def _stopping(self, decay: ArrayLike) -> Float[Array, " state"]:
        ending = jnp.zeros_like(self.transitions[0]) if self.ending is None else self.ending
        return ending * decay + (1 - decay)


def with_derivative_of(formula: Array, value: Array) -> Array:
    """`value`, differentiated as `formula`."""
    return lax.stop_gradient(value) + (formula - lax.stop_gradient(formula))


def _by_upper(factors: TransitionMatrix, terms: Float[Array, "state column"]) -> Array:
    return lax.linalg.triangular_solve(factors, terms, left_side=True, transpose_a=True)


def _redo_if_cancelled(
    factors: TransitionMatrix,
    order: Int[Array, " state"],
    transposed: TransitionMatrix,
    stopping: Float[Array, " state"],
) -> tuple[TransitionMatrix, Int[Array, " state"]]:
    """LU loses a digit for each digit of the time until the chain stops. If that is half of them,
    use the slower elimination of Grassmann, Taksar & Heyman, which sums each pivot instead."""
    times = _by_upper(factors, jnp.ones_like(stopping)[:, None])
    sound = (jnp.abs(times) < jnp.finfo(stopping.dtype).eps ** -0.5).all()
    states = jnp.arange(len(stopping), dtype=order.dtype)

    def eliminate(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, stopping = carry
        later = states > state
        below, right = jnp.where(later, matrix[:, state], 0), jnp.where(later, matrix[state], 0)
        pivot = stopping[state] - below.sum()
        column = jnp.where(states == state, pivot, below / pivot)
        done = (states >= state)[:, None] & (states == state)[None]
        matrix = jnp.where(done, column[:, None], matrix - jnp.outer(below / pivot, right))
        return matrix, stopping - right * (stopping[state] / pivot)

    steps = jnp.where(sound, 0, states[-1] + 1)
    start = jnp.where(sound, factors, transposed), stopping
    matrix = lax.fori_loop(states[0], steps, eliminate, start)[0]
    return matrix, jnp.where(sound, order, states)


@jax.custom_jvp
def long_run(transitions: TransitionMatrix) -> TransitionMatrix:
    """The mean of Pᵗ over all t. Squaring finds it for any classes, and has no cancellation."""
    limits = jnp.finfo(transitions.dtype)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, _ = carry
        squared = power @ power
        squared /= squared.sum(1, keepdims=True)
        # The test is relative, because the probability of a rare crossing is still doubling.
        moved = jnp.abs(squared - power) > limits.eps**0.5 * squared + limits.tiny
        return count + 1, squared, moved.any() & (count < -limits.minexp)

    # Staying put half of the time keeps the limit, and makes the chain aperiodic.
    lazy = (transitions + jnp.eye(len(transitions), dtype=transitions.dtype)) / 2
    return lax.while_loop(lambda carry: carry[2], square, (jnp.int32(0), lazy, jnp.array(True)))[1]


@long_run.defjvp
def _long_run_derivative(
    primals: tuple[TransitionMatrix], tangents: tuple[TransitionMatrix]
) -> tuple[TransitionMatrix, TransitionMatrix]:
    (transitions,), (change,) = primals, tangents
    limit = long_run(transitions)
    change -= change.sum(1, keepdims=True) * transitions  # The rows go on summing to 1.
    deviation = jnp.linalg.inv(Chain(transitions, None).difference(1) + limit) - limit
    return limit, limit @ change @ deviation + deviation @ change @ limit
