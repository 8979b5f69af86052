"""A stack of transitions, as a problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from tdjax.core.on_policy import check_ratios
from tdjax.core.problem import Problem, Stream, beyond
from tdjax.core.random import Seed
from tdjax.core.transition import Transition, as_stack


class Replay(Stream):
    data: Transition
    row: Int[Array, ""]

    def take(self, cursor: Int[Array, ""], steps: int) -> tuple[Array, Transition]:
        # Steps past the end are clipped, and the engine never runs them.
        index = cursor + jnp.arange(steps, dtype=cursor.dtype)
        items = jax.tree.map(lambda field: field.at[self.row, index].get(mode="clip"), self.data)
        return cursor + steps, items


class Recorded(Problem):
    """Seed n replays row n of `data`, whose fields all lead with the axes (seed, step)."""

    data: Transition

    def __init__(self, data: Transition) -> None:
        data = as_stack(data, axes=(1, 2))
        if np.ndim(data.features) == 2:
            data = jax.tree.map(lambda field: field[None], data)
        self.data = jax.tree.map(jnp.asarray, data)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.data.features)

    @property
    def num_features(self) -> int:
        return self.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.data.features)

    def stream(self, seed: Seed) -> Replay:
        return Replay(jnp.zeros((), int), self.data, jnp.asarray(seed))

    def check(self, learner: Any) -> None:
        rho = np.asarray(self.data.rho)
        check_ratios(learner, rho[0] if len(rho) == 1 else rho)

    def truth(self, seed: Seed) -> Transition:
        return jax.tree.map(lambda field: field[seed], self.data)

    def blew_up(self, estimate: Any, weights: Any, seed: Seed) -> Bool[Array, ""]:
        data: Any = self.truth(seed)
        steps = len(data.reward)
        horizon = 1 / jnp.maximum(1 - data.discount.mean(), 1 / steps)
        some = jnp.asarray(self.data.features)[seed, :: max(1, steps // 128)]
        return beyond(estimate, weights, some, jnp.abs(data.reward).max() * horizon)
