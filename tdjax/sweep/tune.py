"""Refining a setting by gradient descent through the runs."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, check_choice
from tdjax.core.interrupts import interruptible
from tdjax.core.precision import float_dtype
from tdjax.core.progress import progress_bar
from tdjax.sweep.arrays import sweep_arrays
from tdjax.sweep.grid import read_grid
from tdjax.sweep.request import read_request


class Tuned(NamedTuple):
    """The best `setting` met, its mean `error`, and the error at each iteration from the start."""

    setting: dict[str, Any]
    error: float
    history: np.ndarray


@interruptible()
def tune(
    make: Callable[..., Any],
    start: Mapping[str, Any],
    data: Any,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    optimizer: Any = None,
    iterations: int = 30,
    progress: bool = True,
    **options: Any,
) -> Tuned:
    """Lower the mean error from `start`, such as `td.best(result)`, by following its gradient.

    A number that the learner confines to [0, 1], as it does λ, is clipped there. Any other positive
    one moves on a log scale, so it stays positive. The rest stay as they are. The derivative is
    carried forward with the run, so memory does not grow with its length.

    The error is measured on the seeds that it was tuned on: check the result on others.

    Args:
        make: as in `sweep`.
        start: a value for each of `make`'s arguments.
        data: as in `sweep`.
        bounds: (low, high) by name, in place of the above. Equal ends hold a value fixed.
        optimizer: from optax; Adam with a rate of 0.1 by default. A step of 1 is a factor of e, or
            a quarter of a bounded range.
        iterations: how many gradients to take.
        progress: whether to show a bar in a terminal or notebook.
        options: `seeds`, `steps`, `metric`, `window` and `weights`, as in `sweep`.
    """
    import optax

    single = {name: [value] for name, value in start.items()}
    request = read_request(make, single, data, **options)
    if request.problem.higher_is_better:
        raise InputError("A greedy policy's reward has no gradient. Refine it with a finer grid.")
    scales = _scales(make, start, bounds or {})
    optimizer = optimizer or optax.adam(0.1)

    def setting_at(point: Any) -> dict[str, Any]:
        return {name: scale.value(x) for (name, scale), x in zip(scales.items(), point)}

    def objective(point: Any) -> tuple[Any, Any]:
        grid = single | {name: value[None] for name, value in setting_at(point).items()}
        arrays = sweep_arrays(make, grid, data, **options | {"path": "plain"})
        if "error" not in arrays:
            raise InputError("There is no error to lower on this data. Give a metric.")
        error = arrays["error"].mean()
        return error, error

    slope_and_error = jax.jit(jax.jacfwd(objective, has_aux=True))
    low, high = (np.array([getattr(s, end) for s in scales.values()]) for end in ("low", "high"))
    point = jnp.array([scale.point(start[name]) for name, scale in scales.items()], float_dtype())
    best, memory, history = point, optimizer.init(point), []
    with progress_bar(check_count("iterations", iterations) + 1, "gradients", progress) as tick:
        for _ in range(iterations + 1):
            slope, error = slope_and_error(point)
            if not (history or np.isfinite(error)):
                raise InputError(
                    "The start diverges on some seed. Begin from a setting that does not."
                )
            best = point if error < min(history, default=np.inf) else best
            history.append(float(error))
            if np.isfinite(error) and np.isfinite(slope).all():
                update, memory = optimizer.update(slope, memory, point)
                point = jnp.clip(point + update, low, high).astype(point.dtype)
            else:  # Over a cliff: go back halfway, and forget the momentum.
                point, memory = (point + best) / 2, optimizer.init(point)
            tick(1)
    tuned = {name: scales[name].clipped(float(value)) for name, value in setting_at(best).items()}
    return Tuned(dict(start) | tuned, min(history), np.array(history))


class _Scale(NamedTuple):
    """Maps a value between `least` and `most` to the point that the optimiser moves."""

    least: float
    most: float
    log: bool

    def point(self, value: float) -> float:
        if self.log:
            return math.log(value) if value else -math.inf
        return 4 * value / (self.most - self.least)

    def value(self, point: Any) -> Any:
        return jnp.exp(point) if self.log else point * (self.most - self.least) / 4

    def clipped(self, value: float) -> float:
        return float(min(max(value, self.least), self.most))

    @property
    def low(self) -> float:
        return self.point(self.least)

    @property
    def high(self) -> float:
        return self.point(self.most)


def _scales(
    make: Callable[..., Any], start: Mapping[str, Any], bounds: Mapping[str, Any]
) -> dict[str, _Scale]:
    def accepts(name: str, value: float) -> bool:
        try:
            make(**{**start, name: value})
        except InputError:
            return False
        return True

    for name in bounds:
        check_choice("bounds", name, start)
    scales = {}
    for name, axis in read_grid(make, {name: [value] for name, value in start.items()}).items():
        value = axis.values[0]
        if name in bounds:
            least, most = bounds[name]
            check_range(name, value, least, most)
            if least < most:
                scales[name] = _Scale(least, most, least > 0 or most == math.inf)
        elif axis.numeric and accepts(name, 1) and not accepts(name, 1.001):
            scales[name] = _Scale(0, 1, False)
        elif axis.numeric and 0 < value < math.inf:
            scales[name] = _Scale(0, math.inf, True)
    if not scales:
        raise InputError("start has no number to tune. Give a positive one, or bounds for one.")
    return scales
