"""An optax optimiser in the place of a step size."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from tdjax.core.precision import cast, like
from tdjax.core.schedules import as_step_size, check_step_size, step_size


class Optimiser(eqx.Module):
    transformation: Any = eqx.field(static=True)


def as_mover(value: Any) -> Any:
    is_optimiser = isinstance(value, tuple) and hasattr(value, "init") and hasattr(value, "update")
    return Optimiser(value) if is_optimiser else as_step_size(value)


def check_mover(name: str, mover: Any) -> None:
    if not isinstance(mover, Optimiser):
        check_step_size(name, mover)


def first_memory(mover: Any, weights: Float[Array, " feature"]) -> Any:
    """The optimiser's state; a step size has none."""
    if not isinstance(mover, Optimiser):
        return ()
    return cast(mover.transformation.init(weights), weights.dtype)


def size_of(mover: Any, count: Any, weights: Array) -> Float[Array, ""]:
    """The step size, or 1 where an optimiser will scale the change."""
    return like(1, weights) if isinstance(mover, Optimiser) else step_size(mover, count, weights)


def move(mover: Any, memory: Any, weights: Array, *changes: Array) -> tuple[Array, Any]:
    """The weights after the changes, which an optimiser sees as minus the gradient."""
    if not isinstance(mover, Optimiser):
        return sum(changes, weights), memory
    update, after = mover.transformation.update(-sum(changes), memory, weights)
    return weights + like(update, weights), jax.tree.map(like, after, memory)
