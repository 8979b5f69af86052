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


class OwnStep(Step):
    """A step whose states are the learner's own, whatever shortcut it ran with."""

    __slots__ = ()
    before = property(lambda self: own_states(super().before))  # pyright: ignore[reportAssignmentType]
    state = property(lambda self: own_states(super().state))  # pyright: ignore[reportAssignmentType]


def check_recorder(name: str, read: object) -> None:
    if not callable(read):
        raise InputError(
            f"{name}={read!r} must be a function of the step, such as "
            "lambda step: step.state.weights."
        )


def recorded(read: Recorder, step: Step) -> PyTree:
    """What a function reads from a step, with its numbers as arrays."""
    found = freeze(own_states(read(OwnStep(*step))))
    if not jax.tree.leaves(found):
        raise InputError("A record must return an array, or a pytree that holds some.")
    return jax.tree.map(jnp.asarray, found)
