"""One run of an agent, for a number of steps or of episodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from tdjax.engine import loop
from tdjax.numerics.precision import dtypes_of, in_dtypes_of, widened
from tdjax.problems.control.agent import Agent, AgentState
from tdjax.problems.simulation.noise import Noise, NoiseStream
from tdjax.system.memory import check_room
from tdjax.system.pace import Pace
from tdjax.tracing.cache import cached
from tdjax.tracing.program import Program
from tdjax.tracing.retrace import compiled

# The most steps in one call of the compiled loop.
_PIECE = 2**15


class Duration(NamedTuple):
    """`length` steps, or that many episodes if there is a `limit` on the steps in one.

    A run stops in an episode that reaches the limit. That return and the later ones are NaN.
    """

    length: int
    limit: int | None


def run_traced(
    agent: Agent, stream: NoiseStream, start: AgentState, duration: Duration, traceless: bool
) -> tuple[AgentState, Float[Array, " step_or_episode"]]:
    """The last state, and the reward of every step or the return of every episode."""

    def next_step(state: AgentState) -> AgentState:
        return agent.step(state, _next_noise(stream, state), traceless)

    def step(_: None, state: AgentState, noise: Noise) -> tuple[AgentState, Array]:
        state = agent.step(state, noise, traceless)
        return state, state.scores.reward

    def goes_on(carry: tuple[AgentState, Array]) -> Bool[Array, ""]:
        state, ended = carry
        return ~ended & (state.scores.episode_length < (duration.limit or 0))

    def step_of_episode(carry: tuple[AgentState, Array]) -> tuple[AgentState, Bool[Array, ""]]:
        state = next_step(carry[0])
        return state, state.scores.episode_length == 0

    def episode(_: None, state: AgentState, __: None) -> tuple[AgentState, Array]:
        state, ended = lax.while_loop(goes_on, step_of_episode, (state, jnp.array(False)))
        return state, jnp.where(ended, state.scores.last_return, jnp.nan)

    start = widened(jax.tree.map(jnp.asarray, start), next_step)
    if duration.limit is None:
        return loop.scan(step, None, start, stream.take(start.steps, duration.length)[1])
    return loop.scan(episode, None, start, length=duration.length)


class _Piece(NamedTuple):
    """A state, and in the first `filled` places of `earned` the rewards or returns of one call."""

    state: AgentState
    earned: Float[Array, " place"]
    filled: Int[Array, ""]


def run_in_pieces(
    set_up: Callable[[PyTree], tuple[Agent, NoiseStream]],
    given: PyTree,
    start: AgentState,
    duration: Duration,
    traceless: bool,
) -> tuple[AgentState, Float[Array, " step_or_episode"]]:
    """The same run in calls that are short enough for Ctrl-C. `set_up(given)` is traced."""
    by_episodes, dtype = duration.limit is not None, start.scores.reward.dtype
    remedy = "Ask for fewer, or use td.sweep, which keeps only their average."
    check_room(
        f"A record of {duration.length:,} rewards", 2 * duration.length * dtype.itemsize, remedy
    )

    def one_noise(given: PyTree, state: AgentState) -> Noise:
        return _next_noise(set_up(given)[1], state)

    def step(given: PyTree, state: AgentState, noise: Noise) -> AgentState:
        return set_up(given)[0].step(state, noise, traceless)

    state, drawing = start, Program(one_noise, given, start)
    while True:  # It is traced again if a step widens the state, as from False to 2.
        stepping = Program(step, given, state, drawing.result)
        if dtypes_of(stepping.result) == dtypes_of(state):
            break
        state = in_dtypes_of(state, stepping.result)

    def advance(given: PyTree, state: AgentState, bounds: Int[Array, " 3"]) -> _Piece:
        steps, wanted, limit = bounds

        def one_more(piece: _Piece, noise: Noise) -> _Piece:
            state = stepping(given, piece.state, noise)
            latest = state.scores.last_return if by_episodes else state.scores.reward
            counts = (state.scores.episode_length == 0).astype(jnp.int32) if by_episodes else 1
            earned = piece.earned.at[piece.filled].set(latest, mode="clip")
            return _Piece(state, earned, piece.filled + counts)

        def unless_done(_: None, piece: _Piece, noise: Noise) -> tuple[_Piece, None]:
            if not by_episodes:
                return one_more(piece, noise), None
            going = (piece.filled < wanted) & (piece.state.scores.episode_length < limit)
            return lax.cond(going, one_more, lambda piece, _: piece, piece, noise), None

        piece = _Piece(state, jnp.zeros(_PIECE, dtype), jnp.int32(0))
        noise = set_up(given)[1].take(state.steps, _PIECE)[1]
        return loop.scan(unless_done, None, piece, noise, count=steps)[0]

    call, pace = cached(
        ("control", drawing.fingerprint, stepping.fingerprint, by_episodes),
        lambda: (compiled(Program(advance, given, state, np.zeros(3, np.int32))), Pace()),
    )
    earned, done, limit = np.full(duration.length, np.nan, dtype), 0, duration.limit or 0
    while True:
        for _, steps in pace.stretches(_PIECE if by_episodes else min(_PIECE, len(earned) - done)):
            bounds = np.array([steps, min(_PIECE, len(earned) - done), limit], np.int32)
            state, latest, filled = call(given, state, bounds)
            earned[done : done + int(filled)] = np.asarray(latest)[: int(filled)]
            done += int(filled)
            if done == len(earned) or 0 < limit <= int(state.scores.episode_length):
                return state, jax.device_put(earned)


def _next_noise(stream: NoiseStream, state: AgentState) -> Noise:
    return jax.tree.map(lambda rows: rows[0], stream.take(state.steps, 1)[1])
