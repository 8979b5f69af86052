"""The contract of a simulator written in JAX."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Environment(eqx.Module):
    """Pure functions of a state, which is any pytree of arrays. Actions are 0 … num_actions − 1."""

    num_actions: eqx.AbstractVar[int]

    @abc.abstractmethod
    def reset(self, key: PRNGKeyArray) -> Any:
        """A first state."""

    @abc.abstractmethod
    def step(self, state: Any, action: Int[Array, ""], key: PRNGKeyArray) -> tuple[Any, ...]:
        """(next state, reward). If episodes end, add `terminated`, and `truncated` if need be."""

    def observe(self, state: Any) -> Float[Array, "..."]:
        """What the feature map sees. By default, the state."""
        return state
