"""Experience before features: the one form that every reader produces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tdjax.core.checks import check_range
from tdjax.core.errors import InputError
from tdjax.core.transition import Transition, as_stack

_CHUNK = 4096


class Steps(NamedTuple):
    """Whole episodes, one after another, each in order.

    The last step of every episode is `terminated` or `truncated`, and never both. After a
    termination, `next_observations` is a placeholder that any feature map accepts.
    """

    observations: Shaped[np.ndarray, "step ..."]
    rewards: Float[np.ndarray, " step"]
    next_observations: Shaped[np.ndarray, "step ..."]
    terminated: Bool[np.ndarray, " step"]
    truncated: Bool[np.ndarray, " step"]
    rho: Float[np.ndarray, " step"]

    @property
    def starts(self) -> Int[np.ndarray, " episode"]:
        """The index of each episode's first step."""
        return np.flatnonzero(np.append(True, (self.terminated | self.truncated)[:-1]))

    def transitions(self, features: Callable[[Any], Any] | None, discount: float) -> Transition:
        """`features` takes a batch of observations. Without it, they are the features."""
        check_range("discount", discount, 0, 1)
        here, there = (apply_map(features, x) for x in (self.observations, self.next_observations))
        discounts, ends = np.where(self.terminated, 0, discount), self.terminated | self.truncated
        return as_stack(Transition(here, self.rewards, there, discounts, self.rho, ends))


def apply_map(features: Callable[[Any], Any] | None, observations: np.ndarray) -> Any:
    """In batches of one length, so that a map written in JAX is compiled once."""
    if features is None:
        return observations.reshape(len(observations), -1)
    if not callable(features):
        raise InputError(
            f"feature_map={features!r} must be a function of a batch of observations, such as "
            "td.features.Polynomial(inputs, degree)."
        )
    parts = []
    for first in range(0, len(observations), _CHUNK):
        batch = observations[first : first + _CHUNK]
        padding = [(0, _CHUNK - len(batch))] + [(0, 0)] * (batch.ndim - 1)
        mapped = features(np.pad(batch, padding, "edge"))
        parts.append(jax.tree.map(np.asarray, mapped))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(observations)], *parts)


class Log(NamedTuple):
    """A table, read.

    Attributes:
        steps: observations are floats shaped (steps, columns), or codes shaped (steps,).
        columns: the name of each column of the observations, or of the one that holds states.
        labels: for discrete states, the text of each code; else None.
        notes: how the file was read, in plain sentences.
    """

    steps: Steps
    columns: list[str]
    labels: list[str] | None
    notes: list[str]
