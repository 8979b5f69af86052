"""Step sizes: a number, one of these schedules, or any optax schedule."""

import abc
import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from tdjax.core.checks import as_leaf, check_range, of_one_value
from tdjax.core.errors import InputError
from tdjax.numerics.count import Count
from tdjax.numerics.precision import float_dtype, like


def _as_leaves(values: Sequence[ArrayLike]) -> tuple[ArrayLike, ...]:
    return tuple(map(as_leaf, values))


def _as_float(step: ArrayLike) -> Float[Array, "..."]:
    return jnp.asarray(step, float_dtype(step))


class Schedule(eqx.Module):
    """A step size as a function of the step i, which counts from 1."""

    @abc.abstractmethod
    def __call__(self, step: ArrayLike) -> Float[Array, "..."]: ...


class Harmonic(Schedule):
    """The step size initial·scale / (scale + i^power) at step i = 1, 2, …

    Args:
        initial: the limit of the size as i goes to 0.
        scale: the size has halved when i^power reaches this.
        power: the exponent of i.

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
        # In this order, runs that differ only in `initial` share the division.
        decay = jnp.divide(self.scale, self.scale + jnp.power(_as_float(step), self.power))
        return jnp.multiply(self.initial, decay)


class HoldThenDecay(Schedule):
    """Hold for `hold` steps, then decay as initial / (offset + n)^power for n = 1, 2, …

    Args:
        initial: the numerator. The size that is held is initial / max(1, offset).
        hold: the number of steps before the decay begins.
        power: the exponent of the decay.
        offset: added to n, which makes the decay start more gently.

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
        since = jnp.subtract(_as_float(step), self.hold)
        decayed = jnp.power(self.offset + jnp.maximum(since, 1), self.power)
        return jnp.divide(self.initial, jnp.where(since > 0, decayed, jnp.maximum(self.offset, 1)))


class Piecewise(Schedule):
    """`values[0]` at first, then `values[k]` once `after[k − 1]` steps are done.

    Args:
        values: the step sizes, in order.
        after: the numbers of steps after which the size changes. It has one entry fewer.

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
        steps: PyTree = (0.0, *self.after)
        for earlier, later in itertools.pairwise(steps):
            check_range("the gap between the steps in Piecewise's after", later - earlier, 0)

    def __call__(self, step: ArrayLike) -> Float[Array, "..."]:
        size = jnp.asarray(self.values[0])
        for value, done in zip(self.values[1:], self.after):
            size = jnp.where(jnp.greater(_as_float(step), done), value, size)
        return size


class OptaxSchedule(eqx.Module):
    """An optax schedule, whose count starts at 0. It is a plain function, so it is held static."""

    function: Callable[[Array], ArrayLike] = eqx.field(static=True)


StepSize = ArrayLike | Schedule | OptaxSchedule | Callable[[Array], ArrayLike]


@of_one_value
def as_step_size(value: Any) -> Any:
    """The converter of a field that holds a `StepSize`. `check_step_size` validates it."""
    if isinstance(value, eqx.Module):
        return value
    return OptaxSchedule(value) if isinstance(value, Callable) else as_leaf(value)


def is_optimiser(value: object) -> bool:
    methods = (getattr(value, name, None) for name in ("init", "update"))
    return all(map(callable, methods)) and not isinstance(value, type)


def check_step_size(name: str, value: StepSize) -> None:
    if isinstance(value, OptaxSchedule):
        refuse_schedule_in_optax(name, value.function)
        with jax.ensure_compile_time_eval():
            check_range(f"{name}(0)", _call(value.function, jnp.zeros((), int)), 0)
    elif is_optimiser(value):
        raise InputError(f"{name} cannot be an optimiser here. Give a number or a schedule.")
    elif not callable(value):
        check_range(name, value, 0)


def refuse_schedule_in_optax(name: str, value: object) -> None:
    """Refuse a tdjax schedule inside an optax object, which would call it one step late.

    optax keeps its arguments in closures. The user's own functions are not searched, since they
    may shift the count.
    """
    pending, seen = [value], set()
    while pending:
        if id(part := pending.pop()) in seen:
            continue
        seen.add(id(part))
        if isinstance(part, Schedule):
            raise InputError(
                f"{name} has a {type(part).__name__} inside optax. optax counts steps from 0 and "
                "tdjax's schedules count from 1, so every size would come one step late. Give "
                "optax `lambda count: schedule(count + 1)`, or one of its own schedules."
            )
        if isinstance(part, tuple | list | dict):
            pending += part.values() if isinstance(part, dict) else part
        elif str(getattr(part, "__module__", "")).startswith("optax."):
            pending += getattr(part, "__dict__", {}).values()
            for cell in getattr(part, "__closure__", None) or ():
                with contextlib.suppress(ValueError):  # The variable was never assigned.
                    pending.append(cell.cell_contents)


def step_size(
    size: StepSize, done: Count | ArrayLike, weights: Float[Array, " feature"]
) -> Float[Array, ""]:
    """The size of the next step, for a learner of your own whose field may hold a schedule.

    Args:
        size: a number, one of tdjax's schedules, or an optax schedule. Where a schedule goes
            below 0, the size is 0.
        done: how many steps are finished, so 0 at the first.
        weights: the result has their dtype.

    >>> import jax.numpy as jnp, tdjax as td
    >>> [float(td.step_size(size, 0, jnp.zeros(3))) for size in (0.25, td.Harmonic(1, 1))]
    [0.25, 0.5]
    """
    if isinstance(size, OptaxSchedule):
        size = size.function
    if not callable(size):
        return like(size, weights)
    scheduled = _scheduled(size, done, weights)
    return jnp.where(scheduled < 0, 0, scheduled)


def _scheduled(
    size: Callable[[Array], ArrayLike], done: Count | ArrayLike, weights: Float[Array, " feature"]
) -> Float[Array, ""]:
    elapsed = done.as_float(weights.dtype) if isinstance(done, Count) else like(done, weights)
    if isinstance(size, Schedule):
        return like(jax.tree.map(lambda leaf: like(leaf, weights), size)(elapsed + 1), weights)
    whole = done.as_int() if isinstance(done, Count) else jnp.asarray(done).astype(int)
    early = like(_call(size, whole), weights)
    if whole.dtype.itemsize == 8:
        return early
    try:  # An int32 stops at 2³¹ − 1. After that the count is a float, if the schedule takes one.
        late = like(_call(size, elapsed), weights)
    except (TypeError, IndexError):
        return early
    return jnp.where(whole < 2**31 - 1, early, late)


def _call(schedule: Callable[[Array], ArrayLike], count: Array) -> ArrayLike:
    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix the count with floats.
        return schedule(count)
