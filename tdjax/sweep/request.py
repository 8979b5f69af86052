"""The arguments of a sweep, checked and in one form."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tdjax.core.checks import check_count, is_traced
from tdjax.core.errors import InputError, check_choice
from tdjax.core.memory import check_fits
from tdjax.core.native import on_cpu
from tdjax.core.problem import Problem
from tdjax.core.random import check_seed
from tdjax.sweep.grid import Grid, read_grid, settings_of
from tdjax.sweep.recorded import Recorded
from tdjax.sweep.scoring import Scoring, read_scoring


class Request(NamedTuple):
    make: Callable[..., Any]
    grid: Grid
    problem: Problem
    seeds: Any
    scoring: Scoring
    metric: Any
    weights: Any
    path: str
    pure: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.grid.values())


def read_request(
    make: Callable[..., Any],
    grid: Mapping[str, Any],
    data: Any,
    *,
    seeds: Any = None,
    steps: int | None = None,
    metric: Any = None,
    window: Any = None,
    curve: Any = None,
    points: int = 50,
    weights: Any = None,
    path: str = "auto",
) -> Request:
    check_choice("path", path, ("auto", "fast", "plain"))
    axes = read_grid(make, grid)
    if isinstance(data, Problem):
        problem, seeds = data, _seeds(1 if seeds is None else seeds)
        if steps is None:
            raise InputError("Say how long each run is, as in steps=10_000.")
        steps = check_count("steps", steps)
    else:
        problem = Recorded(data)
        rows, length = problem.shape[:2]
        seeds = _seeds(rows if seeds is None else seeds)
        steps = check_count("steps", length if steps is None else steps)
        if steps > length or (not is_traced(seeds) and seeds.max() >= rows):
            raise InputError(
                f"The data holds {rows} seed(s) of {length} steps, fewer than asked for. "
                "Leave out seeds= and steps= to use all of it."
            )
    if not (metric is None or isinstance(metric, str) or callable(metric)):
        raise InputError(f"metric={metric!r} must be a name, or a function of (estimate, problem).")
    if not is_traced(problem):
        kinds = {name: axis.values[: 1 if axis.numeric else None] for name, axis in axes.items()}
        for setting in settings_of(kinds):
            problem.check(make(**setting))
    window = problem.default_window if window is None else window
    if path == "auto" and not on_cpu():
        path = "plain"
    scoring = read_scoring(steps, window, curve, points)
    return Request(make, axes, problem, seeds, scoring, metric, weights, path)


def _seeds(seeds: Any) -> Any:
    if is_traced(seeds):
        return seeds
    if np.ndim(seeds) == 0:
        count = check_count("seeds", seeds)
        check_fits(count, 16 * count)
        return np.arange(count, dtype=np.uint32)
    listed = [check_seed(seed) for seed in np.asarray(seeds).tolist()]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds={seeds!r} must be a count, or a list of distinct seeds.")
    return np.array(listed, np.uint32)
