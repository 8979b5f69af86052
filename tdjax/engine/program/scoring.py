"""How long a run is, and when it is read: a window to average over, and the points of a curve."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from tdjax.core.checks import check_count, check_flag
from tdjax.core.errors import InputError, check_choice
from tdjax.engine.primitive.plain import row

Window = float | tuple[int, int] | None
Curve = str | Sequence[int] | None

_NEVER = 2**31 - 1


class Stops(NamedTuple):
    """A `Scoring` as a loop sees it: in 32 bits, and counted from the start of its chunk.

    Attributes:
        curve: the points, and then one that is never reached. If they are regular, it holds the
            steps that are done and the distance between two points.
    """

    first: Int[ArrayLike, ""]
    last: Int[ArrayLike, ""]
    curve: Int[ArrayLike, " point+1"] | tuple[Int[ArrayLike, ""], Int[ArrayLike, ""]]
    episodes: Int[ArrayLike, ""]
    episode_limit: Int[ArrayLike, ""]

    def next_point(self, points_done: Int[Array, ""]) -> Int[Array, ""]:
        if isinstance(self.curve, tuple):  # Both terms may wrap around, and then do so alike.
            return (points_done + 1) * self.curve[1] - self.curve[0]
        return row(self.curve, points_done)

    def next_stop(self, clock: Array, points_done: Array, binned: bool) -> Int[Array, ""]:
        """The first step after `clock` at which anything is read."""
        point = clock + 1 if binned else self.next_point(points_done)
        in_window = jnp.minimum(jnp.maximum(self.first, clock + 1), point)
        return jnp.where(clock < self.last, in_window, point)


class Scoring(NamedTuple):
    """A run has `length` steps or episodes. The window is those from `first` to `last`, inclusive.

    They are counted from 1, so that point 0 of a curve is the start of the run.

    Attributes:
        episode_limit: the most steps in one episode, or None if steps are the unit.
        binned: whether a point is the mean since the point before.
        every: if it is not 0, the points are its multiples, and `curve` is empty.
    """

    length: int
    first: int
    last: int
    curve: Int[np.ndarray, " point"]
    episode_limit: int | None = None
    binned: bool = False
    every: int = 0

    @classmethod
    def regular(cls, length: int, every: int, episode_limit: int | None = None) -> "Scoring":
        return cls(length, length, length, np.zeros(0, np.int64), episode_limit, every=every)

    @property
    def by_episodes(self) -> bool:
        return self.episode_limit is not None

    @property
    def unit(self) -> str:
        return "episode" if self.by_episodes else "step"

    @property
    def points(self) -> int:
        return self.length // self.every if self.every else len(self.curve)

    @property
    def bin_sizes(self) -> Int[np.ndarray, " point"]:
        return np.diff(self.curve, prepend=0).clip(1)

    @property
    def scores_start(self) -> bool:
        return bool(len(self.curve) and self.curve[0] == 0)

    @property
    def only_at_end(self) -> bool:
        return self.first == self.length and not self.points

    @property
    def share(self) -> float:
        """About what share of the steps or episodes is scored."""
        return 1 if self.binned else min(1, (self.last - self.first + self.points) / self.length)

    def stops(self, done: ArrayLike) -> Stops:
        """The stops that follow step `done`. Those among episodes stay where they are."""
        done = 0 if self.by_episodes else done

        def relative(steps: ArrayLike) -> np.ndarray:
            return (-done + np.asarray(steps)).clip(-1, _NEVER).astype(np.int32)  # pyright: ignore[reportOperatorIssue]

        curve = relative(np.append(self.curve, self.length + 1))
        if self.every:
            curve = (done + np.zeros((), np.int64)).astype(np.int32), np.int32(self.every)  # pyright: ignore
        limits = np.array(
            [self.length, self.episode_limit] if self.by_episodes else [0, 0], np.int32
        )
        return Stops(relative(self.first), relative(self.last), curve, *limits)


def read_scoring(
    length: int,
    window: Window,
    curve: Curve,
    points: int,
    episode_limit: int | None = None,
    binned: bool = False,
) -> Scoring:
    unit = "step" if episode_limit is None else "episode"
    check_flag("binned", binned)
    if binned and curve is None:
        raise InputError("binned=True averages between the points of a curve. Give curve= too.")
    ends, at = _window(length, window, unit), _curve(length, curve, points, unit)
    return Scoring(length, *ends, at, episode_limit, bool(binned))


def _window(length: int, window: Window, unit: str) -> tuple[int, int]:
    if window is None:
        return length, length
    if isinstance(window, numbers.Real) and 0 < float(window) <= 1:
        return length - max(1, round(float(window) * length)) + 1, length
    if isinstance(window, tuple | list) and len(window) == 2:
        first, last = (check_count("window", each) for each in window)
        if first <= last <= length:
            return first, last
    raise InputError(
        f"window={window!r} does not fit {length} {unit}s. Give the share of the run to average "
        f"over, such as 0.1 for its last tenth, or its (first, last) {unit}s within 1 to {length}."
    )


def _curve(length: int, curve: Curve, points: int, unit: str) -> np.ndarray:
    if curve is None:
        return np.zeros(0, np.int64)
    if isinstance(curve, str):
        check_choice("curve", curve, ("log", "linear"))
        points = check_count("points", points, 2)
        if curve == "log":
            spaced = np.geomspace(1, length, points)
        else:
            spaced = np.linspace(0, length, points + 1)[1:]
        return np.unique(np.rint(spaced).clip(1).astype(np.int64))
    if np.ndim(curve) != 1:
        raise InputError(f"curve={curve!r} must be 'log', 'linear' or a list of {unit}s.")
    at = np.unique([check_count("curve", each, 0) for each in np.asarray(curve).tolist()])
    if len(at) and at[-1] > length:
        raise InputError(f"curve asks for {unit} {at[-1]}, but the run has {length}. Remove it.")
    return at.astype(np.int64)
