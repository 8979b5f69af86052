"""Step sizes: a number, one of these schedules, or any optax schedule."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.count import Count
from tdjax.core.errors import InputError
from tdjax.core.precision import like


def _as_leaves(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(map(as_leaf, values))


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


class HoldThenDecay(Schedule):
    """Hold for `hold` steps, then decay as initial / (offset + n)^power for n = 1, 2, …

    The size held is initial / max(1, offset).

    >>> import tdjax as td
    >>> schedule = td.HoldThenDecay(3, hold=2, power=1)
    >>> [float(schedule(step)) for step in (1, 2, 3, 4, 5)]
    [3.0, 3.0, 3.0, 1.5, 1.0]
    """

    initial: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)
    hold: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)
    power: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0)
    offset: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0)

    def __check_init__(self) -> None:
        for name in ("initial", "hold", "power", "offset"):
            check_range(f"HoldThenDecay's {name}", getattr(self, name), 0)

    def __call__(self, step: ArrayLike) -> Float[Array, "..."]:
        since = jnp.subtract(step * 1.0, self.hold)
        decayed = jnp.power(self.offset + jnp.maximum(since, 1), self.power)
        return jnp.divide(self.initial, jnp.where(since > 0, decayed, jnp.maximum(self.offset, 1)))


class Piecewise(Schedule):
    """`values[0]` at first, then `values[k]` once `after[k − 1]` steps are done.

    >>> import tdjax as td
    >>> [float(td.Piecewise([0.5, 0.25], after=[2])(step)) for step in (1, 2, 3)]
    [0.5, 0.5, 0.25]
    """

    values: Sequence[Float[ArrayLike, ""]] = eqx.field(converter=_as_leaves)
    after: Sequence[Float[ArrayLike, ""]] = eqx.field(converter=_as_leaves)

    def __check_init__(self) -> None:
        if len(self.values) != len(self.after) + 1:
            raise InputError(
                f"Piecewise has {len(self.values)} values and {len(self.after)} changes. "
                "Give one more value than steps in `after`."
            )
        for value in self.values:
            check_range("Piecewise's values", value, 0)
        steps: Any = (0.0, *self.after)
        for earlier, later in itertools.pairwise(steps):
            check_range("the gap between the steps in Piecewise's after", later - earlier, 0)

    def __call__(self, step: ArrayLike) -> Float[Array, "..."]:
        size = jnp.asarray(self.values[0])
        for value, done in zip(self.values[1:], self.after):
            size = jnp.where(jnp.greater(step, done), value, size)
        return size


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
    elif isinstance(value, tuple) and hasattr(value, "update"):
        raise InputError(f"{name} cannot be an optimiser here. Give a number or a schedule.")
    elif not callable(value):
        check_range(name, value, 0)


def step_size(size: Any, count: Count, weights: Array) -> Float[Array, ""]:
    """The size of the step that follows `count` finished ones, in the dtype of `weights`."""
    if isinstance(size, Schedule):
        size = jax.tree.map(lambda leaf: like(leaf, weights), size)
        return like(size(count.as_float(weights.dtype) + 1), weights)
    if isinstance(size, FromZero):
        size = size.function
    if not callable(size):
        return like(size, weights)
    whole = count.as_int()
    early = like(size(whole), weights)
    if whole.dtype.itemsize == 8:
        return early
    try:  # An int32 stops at 2³¹ − 1. After that the count is a float, if the schedule takes one.
        late = like(size(count.as_float(weights.dtype)), weights)
    except (TypeError, IndexError):
        return early
    return jnp.where(whole < 2**31 - 1, early, late)
