"""The two evaluation problems of Kim, Cho & Laber (2025)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core import random
from tdjax.core.checks import check_count, check_flag
from tdjax.core.problem import Problem
from tdjax.core.random import Seed, Use
from tdjax.problems.average import solve_poisson
from tdjax.problems.finite import FiniteMDP


class RandomRewardProcess(Problem):
    """A dense random chain with rewards uniform on (0, 1), for average-reward learners.

    All but two features are fair coins. The last two are 1 and the differential value, and all are
    divided by the largest row norm. Each seed also draws θ₀, uniform on (−1, 1).
    """

    states: int = eqx.field(static=True, default=100)
    features: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        check_count("states", self.states)
        check_count("features", self.features, 2)

    def draw(self, seed: Seed = 0) -> FiniteMDP:
        states, width = int(self.states), int(self.features)
        shapes = [(states, states), (states,), (states, width - 2), (width,)]
        rows, rewards, coins, start = random.uniforms(seed, Use.PROBLEM, self.dtype, *shapes)
        moves = random.simplex(rows)
        features = _with_values((coins < 0.5).astype(self.dtype), moves, rewards, rescale=True)
        return FiniteMDP(moves, rewards, features, 1, initial_weights=2 * start - 1)


class AverageBoyanChain(Problem):
    """Boyan's 13 states as an endless chain, under a deterministic policy drawn by fair coins.

    Action 0 moves down two and pays 0.5, action 1 moves down one and pays 1. State 1 leads to 0,
    and 0 to any state. The features are hats at 0, 4, 8 and 12, then 1, then the differential
    value. Each seed also draws θ₀, uniform on (−1, 1).

    Attributes:
        rescale: whether to divide the features by their largest row norm. The paper says it
            does; its authors' program does not.
    """

    rescale: Bool[ArrayLike, ""] = True

    def __check_init__(self) -> None:
        check_flag("rescale", self.rescale)

    def draw(self, seed: Seed = 0) -> FiniteMDP:
        coins, start = random.uniforms(seed, Use.PROBLEM, self.dtype, (13,), (6,))
        state, identity, one_down = np.arange(13), jnp.eye(13, dtype=self.dtype), coins < 0.5
        moves = identity[jnp.maximum(state - 2 + one_down, 0)].at[0].set(1 / 13)
        rewards = jnp.where(one_down, 1, 0.5).astype(self.dtype)
        hats = jnp.asarray(np.maximum(0, 1 - abs(state[:, None] - state[::4]) / 4), self.dtype)
        features = _with_values(hats, moves, rewards, self.rescale)
        return FiniteMDP(
            moves, rewards, features, 1, start=state == 12, initial_weights=2 * start - 1
        )


def _with_values(
    columns: Float[Array, "state column"], moves: Array, rewards: Array, rescale: ArrayLike
) -> Float[Array, "state feature"]:
    features = jnp.column_stack([columns, jnp.ones_like(rewards), solve_poisson(moves, rewards)[1]])
    return features / jnp.where(rescale, jnp.linalg.norm(features, axis=1).max(), 1)
