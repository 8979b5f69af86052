"""An adapter for gymnax. It does not import gymnax, which stays optional."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from tdjax.core.actions import Actions, Box
from tdjax.core.errors import InputError
from tdjax.problems.environments.environment import Environment


class GymnaxState(NamedTuple):
    observation: Array
    state: PyTree


class Gymnax(Environment):
    """Any environment of gymnax 1.1 or later whose actions are Discrete or a Box, wrapped or not.

    Its `max_steps_in_episode` truncates an episode, and is not taken for a termination. An
    observation with several axes or several parts is flattened into one vector.

    Args:
        env: the first of the two things that `gymnax.make` returns.
        params: the environment's parameters; `env.default_params` by default.
    """

    env: Any = eqx.field(static=True)
    params: PyTree
    num_actions: int | None = eqx.field(static=True)

    def __init__(self, env: Any, params: PyTree = None) -> None:
        if isinstance(env, type) or not hasattr(env, "default_params"):
            raise InputError(
                f"env is a {type(env).__name__}, not a gymnax environment. gymnax.make returns "
                "(env, params): give both, as in td.Gymnax(*gymnax.make('CartPole-v1'))."
            )
        self.env, self.params = env, env.default_params if params is None else params
        space = env.action_space(self.params)
        if not (hasattr(space, "n") or hasattr(space, "low")):
            raise InputError(
                f"The actions of {env.name} form a {type(space).__name__}, but td.Gymnax needs a "
                "Discrete space or a Box. Write a td.Environment that turns those into its actions."
            )
        self.num_actions = int(space.n) if hasattr(space, "n") else None

    @property
    def actions(self) -> Actions:
        """Their number, or the `td.Box` of continuous ones."""
        if self.num_actions:
            return self.num_actions
        space = self.env.action_space(self.params)
        return Box(*(jnp.broadcast_to(end, space.shape) for end in (space.low, space.high)))

    def reset(self, key: PRNGKeyArray) -> GymnaxState:
        observation, state = self.env.reset(key, self.params)
        return GymnaxState(_flattened(observation), state)

    def step(
        self, state: GymnaxState, action: Array, key: PRNGKeyArray
    ) -> tuple[GymnaxState, Array, Array, Array]:
        outcome = self.env.step(key, state.state, action, self.params)
        if len(outcome) != 6 or "final_observation" not in outcome[-1]:
            raise InputError(
                f"{type(self.env).__name__}.step does not return terminated and truncated apart, "
                "with info['final_observation']. Use gymnax 1.1 or later, and wrappers that keep "
                "both."
            )
        # Where an episode ends, gymnax's own observation already belongs to the next one.
        _, following, *numbers, info = outcome
        reward, terminated, truncated = map(jnp.squeeze, numbers)
        observation = _flattened(info["final_observation"])
        return GymnaxState(observation, following), reward, terminated, truncated

    def observe(self, state: GymnaxState) -> Array:
        return state.observation


def _flattened(observation: PyTree) -> Array:
    parts = [jnp.asarray(part) for part in jax.tree.leaves(observation)]
    if len(parts) == 1 and parts[0].ndim < 2:
        return parts[0]
    return jnp.concatenate([part.astype(float).ravel() for part in parts])
