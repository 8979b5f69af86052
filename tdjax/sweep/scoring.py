"""The steps at which a run is scored: a window to average over, and the points of a curve."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError, check_choice


class Stops(NamedTuple):
    """The places in one chunk where the loop pauses to score. The first `used` count."""

    used: Int[Array | np.ndarray, ""]
    bounds: Int[Array | np.ndarray, " stop+1"]
    in_window: Bool[Array | np.ndarray, " stop"]
    slot: Int[Array | np.ndarray, " stop"]


class Scoring(NamedTuple):
    """The window is the steps `first` to `last`, both included; step i follows i updates."""

    steps: int
    first: int
    last: int
    curve: Int[np.ndarray, " point"]

    @property
    def only_at_end(self) -> bool:
        return self.first == self.steps and not len(self.curve)

    @property
    def share(self) -> float:
        """About what share of the steps is scored."""
        return min(1, (self.last - self.first + len(self.curve)) / self.steps)

    def stops(self, done: int, chunk: int) -> Stops:
        """The stops of the chunk that follows step `done`. Its end is always one of them."""
        end = min(done + chunk, self.steps)
        window = np.arange(max(self.first, done + 1), min(self.last, end) + 1)
        points = self.curve[slice(*np.searchsorted(self.curve, [done + (done > 0), end + 1]))]
        at = np.unique(np.concatenate([window, points, [end]]))
        in_window, slot = self.marks(at, np)
        size = 1 if self.only_at_end else chunk + 1
        stops = Stops(
            np.array(len(at), np.int32),
            np.zeros(size + 1, np.int32),
            np.zeros(size, bool),
            np.zeros(size, np.int32),
        )
        for padded, values in zip(
            (stops.bounds[1:], stops.in_window, stops.slot), (at - done, in_window, slot)
        ):
            padded[: len(at)] = values  # pyright: ignore[reportIndexIssue]
        return stops

    def chunks(self, done: int, chunk: int) -> Iterator[tuple[int, Stops]]:
        """The steps done before each remaining chunk, and its stops. Most are those of the last."""
        edges = np.append(self.curve, [done, self.first, self.last, self.steps]) - done
        changing = {int(near) for each in (-1, 0, 1) for near in edges // chunk + each}
        stops: Any = None
        for number, start in enumerate(range(done, self.steps, chunk)):
            if number in changing:
                stops = jax.device_put(self.stops(start, chunk))
            yield start, stops

    def marks(self, at: Any, library: Any = jnp) -> tuple[Any, Any]:
        """For each step: whether it is in the window, and its curve slot (or the spare one)."""
        curve = library.asarray(np.append(self.curve, -1))
        slot = library.searchsorted(curve[:-1], at)
        slot = library.where(curve[slot] == at, slot, len(self.curve))
        return (self.first <= at) & (at <= self.last), slot.astype(np.int32)


def read_scoring(steps: int, window: Any, curve: Any, points: int) -> Scoring:
    return Scoring(steps, *_window(steps, window), _curve(steps, curve, points))


def _window(steps: int, window: Any) -> tuple[int, int]:
    if window is None:
        return steps, steps
    if isinstance(window, numbers.Real) and 0 < float(window) <= 1:
        return steps - max(1, round(float(window) * steps)) + 1, steps
    if isinstance(window, tuple | list) and len(window) == 2:
        first, last = (check_count("window", step) for step in window)
        if first <= last <= steps:
            return first, last
    raise InputError(
        f"window={window!r} does not fit {steps} steps. Give the share of the run to average "
        f"over, such as 0.1 for its last tenth, or its (first, last) steps within 1 to {steps}."
    )


def _curve(steps: int, curve: Any, points: int) -> np.ndarray:
    if curve is None:
        return np.zeros(0, np.int64)
    if isinstance(curve, str):
        check_choice("curve", curve, ("log", "linear"))
        points = check_count("points", points, 2)
        spaced = (
            np.geomspace(1, steps, points)
            if curve == "log"
            else np.linspace(0, steps, points + 1)[1:]
        )
        return np.unique(np.rint(spaced).clip(1).astype(np.int64))
    if np.ndim(curve) != 1:
        raise InputError(f"curve={curve!r} must be 'log', 'linear' or a list of steps.")
    at = np.unique([check_count("curve", step, 0) for step in np.asarray(curve).tolist()])
    if len(at) and at[-1] > steps:
        raise InputError(f"curve asks for step {at[-1]}, but the run has {steps}. Remove it.")
    return at.astype(np.int64)
