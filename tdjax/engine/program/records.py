"""Users' functions of a `Step`, and what they may return."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from tdjax.core.errors import InputError
from tdjax.core.process import Step
from tdjax.shortcuts.base import own_states
from tdjax.tracing.static import freeze

Recorder = Callable[[Step], PyTree]


class _OwnStep(Step):
    """The states are converted only if they are read, since that takes time to trace."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> PyTree:
        found = super().__getattribute__(name)
        return own_states(found) if name in ("before", "state") else found


def as_users_see(step: Step) -> Step:
    """The step with the learner's own states, whatever shortcut it ran with."""
    return _OwnStep._make(step)


def check_recorder(name: str, read: object) -> None:
    if not callable(read):
        raise InputError(
            f"{name}={read!r} must be a function of the step, such as "
            "lambda step: step.state.weights."
        )


def recorded(read: Recorder, step: Step) -> PyTree:
    """What a function reads from a step, with its numbers as arrays."""
    found = freeze(own_states(read(as_users_see(step))))
    if not jax.tree.leaves(found):
        raise InputError("A record must return an array, or a pytree that holds some.")
    return jax.tree.map(jnp.asarray, found)
