"""The actions that an environment offers: a count of them, or a box of continuous ones."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, PyTree

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError
from tdjax.numerics.precision import like
from tdjax.tracing.tracers import is_traced


class Box(eqx.Module):
    """Continuous actions, from `low` to `high`. An action outside is clipped before it is taken.

    Args:
        low: the smallest action. Two numbers make an action a number, and lists make it a vector.
        high: the largest action. Either end may be infinite.

    >>> import tdjax as td
    >>> td.Box(-2, 2).shape, td.Box(low=0, high=[1, 5]).shape
    ((), (2,))
    """

    low: Float[ArrayLike, "*action"]
    high: Float[ArrayLike, "*action"]

    def __init__(self, low: ArrayLike | list[float], high: ArrayLike | list[float]) -> None:
        library = jnp if is_traced((low, high)) else np
        try:
            self.low, self.high = library.broadcast_arrays(
                *(library.asarray(end, float) for end in (low, high))
            )
        except (TypeError, ValueError):
            raise InputError(
                f"td.Box was given low={low!r:.40} and high={high!r:.40}. Give two numbers, or "
                "two lists of the same length."
            ) from None
        if library is np and not (np.size(self.low) and np.less(self.low, self.high).all()):
            raise InputError(f"td.Box needs low < high, but was given low={low} and high={high}.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one action."""
        return np.shape(self.low)


Actions = int | Box
# What a compiled program must know of them: their count, or the shape of a continuous one.
ActionForm = int | tuple[int, ...]


def form_of(actions: Actions) -> ActionForm:
    if isinstance(actions, Box):
        return actions.shape
    try:
        return check_count("actions", actions)
    except InputError:
        raise InputError(
            f"actions={actions!r:.60} must be the number of actions, or td.Box(low, high) if they "
            "are continuous."
        ) from None


def any_action(actions: Actions) -> Array:
    """An action with which to trace a step."""
    return jnp.zeros(actions.shape) if isinstance(actions, Box) else jnp.int32(0)


def as_action(source: str, given: PyTree, form: ActionForm, dtype: DTypeLike) -> Array:
    """One action, with its shape and dtype checked. `source` begins the error message."""
    try:
        action = jnp.asarray(given)
    except (TypeError, ValueError):
        found = f"a {type(given).__name__}"
    else:
        if isinstance(form, int) and action.shape == () and action.dtype.kind in "biu":
            return action.astype(jnp.int32)
        if isinstance(form, tuple) and fits(action.shape, form):
            return action.astype(dtype).reshape(form)
        found = f"{action.dtype} of shape {action.shape}"
    raise InputError(f"{source} {found}, but an action is {described(form)}.")


def fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """A continuous action that is one number may come with an axis or without."""
    return shape == wanted or math.prod(shape) == math.prod(wanted) == 1


def described(form: ActionForm) -> str:
    if isinstance(form, int):
        return f"one integer from 0 to {form - 1}"
    return f"an array of shape {form}" if form else "one real number"


def is_valid(action: Array, form: ActionForm) -> Bool[Array, ""]:
    return (action >= 0) & (action < form) if isinstance(form, int) else jnp.isfinite(action).all()


def clipped(action: Array, actions: Actions) -> Array:
    """What the environment is given. A diverged agent's NaN must not keep an episode going."""
    if not isinstance(actions, Box):
        return action
    action = jnp.where(jnp.isfinite(action), action, 0)
    return jnp.clip(action, like(actions.low, action), like(actions.high, action))
