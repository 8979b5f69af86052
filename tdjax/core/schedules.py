"""Step sizes: a number, one of these schedules, or any optax schedule."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.count import Count
from tdjax.core.precision import like


class Schedule(eqx.Module):
    """A step size as a function of the step i, which counts from 1."""

    @abc.abstractmethod
    def __call__(self, step: ArrayLike) -> Float[Array, "..."]: ...


class Harmonic(Schedule):
    """The step size initial·scale / (scale + i^power) at step i = 1, 2, …

    >>> import tdjax as td
    >>> round(float(td.Harmonic(0.1, 100)(100)), 6)
    0.05
    """

    initial: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)
    scale: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)
    power: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0)

    def __check_init__(self) -> None:
        check_range("Harmonic's initial", self.initial, 0)
        check_range("Harmonic's scale", self.scale, 0, above=True)
        check_range("Harmonic's power", self.power, 0)

    def __call__(self, step: ArrayLike) -> Float[Array, "..."]:
        return jnp.divide(self.initial * self.scale, self.scale + jnp.power(step * 1.0, self.power))


class FromZero(eqx.Module):
    """An optax schedule: a plain function, so no pytree leaf, of a count that starts at 0."""

    function: Callable[[Any], Any] = eqx.field(static=True)


StepSize = ArrayLike | Schedule | FromZero | Callable[[Any], Any]


def as_step_size(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        return value
    return FromZero(value) if callable(value) else as_leaf(value)


def check_step_size(name: str, value: StepSize) -> None:
    if isinstance(value, FromZero):
        with jax.ensure_compile_time_eval():
            check_range(f"{name}(0)", value.function(jnp.zeros((), int)), 0)
    elif not callable(value):
        check_range(name, value, 0)


def step_size(size: Any, count: Count, weights: Array) -> Float[Array, ""]:
    """The size of the step that follows `count` finished ones, in the dtype of `weights`."""
    if isinstance(size, Schedule):
        size = jax.tree.map(lambda leaf: like(leaf, weights), size)
        return like(size(count.as_float(weights.dtype) + 1), weights)
    if isinstance(size, FromZero):
        size = size.function
    return like(size(count.as_int()) if callable(size) else size, weights)
