"""The arguments of a sweep, checked and in one form."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError, check_choice
from tdjax.core.learner import Learner
from tdjax.core.problem import Problem
from tdjax.core.random import check_seed, refuse_keys
from tdjax.core.transition import Transition, as_stack
from tdjax.engine.data_check import can_check_in_loop
from tdjax.engine.specify.grid import Grid, Position, Settings, read_grid
from tdjax.engine.specify.makers import check_settings, route_keys
from tdjax.engine.specify.metrics import Goals, MetricChoice, Metrics, is_several, read_metrics
from tdjax.engine.specify.recorded import Recorded
from tdjax.engine.specify.scoring import Curve, Scoring, Window, read_scoring
from tdjax.system.memory import check_fits
from tdjax.tracing.tracers import is_traced

Data = Problem | Transition | Callable[..., Problem | Transition]
Weights = ArrayLike | Sequence[float] | Callable[..., Array] | None

EPISODE_LIMIT = 100_000


class SweepSpec(NamedTuple):
    """What a sweep is asked to do.

    Attributes:
        problems: the problem at each position along the axes of the `problem_keys`.
        episode_limit: the most steps in one episode, or None if steps are the unit.
        lazy_traces: whether sparse features may get a `LazyTrace`, which has no derivative in λ.
        whole_numbers: whether a key whose values are all whole may be batched as integers.
        check_values: raises for a bad value in recorded data, if that is still to be checked.
    """

    make: Callable[..., Learner]
    grid: Grid
    learner_keys: list[str]
    problem_keys: list[str]
    problems: dict[Position, Problem]
    seeds: UInt32[np.ndarray, " seed"]
    scoring: Scoring
    episode_limit: int | None
    metrics: list[MetricChoice]
    several_metrics: bool
    weights: Weights
    path: str
    check_values: Callable[[], object] | None
    lazy_traces: bool = False
    whole_numbers: bool = True

    @property
    def unit(self) -> str:
        return "step" if self.episode_limit is None else "episode"

    @property
    def limits(self) -> np.ndarray:
        """The number of episodes and the most steps in one, or zeros if steps are the unit."""
        pair = [0, 0] if self.episode_limit is None else [self.scoring.length, self.episode_limit]
        return np.array(pair, np.int32)

    def learner_at(self, position: Position) -> Learner:
        return self.make(**self.grid.setting(position, self.learner_keys))

    def problem_at(self, position: Sequence[int]) -> Problem:
        axes = self.grid.axes(self.problem_keys)
        return self.problems[tuple(int(n) * (axis in axes) for axis, n in enumerate(position))]


def read_spec(
    make: Callable[..., Learner],
    grid: Settings,
    data: Data,
    *,
    seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    episodes: int | None = None,
    episode_limit: int = EPISODE_LIMIT,
    metric: Metrics = None,
    goal: Goals = None,
    window: Window = None,
    curve: Curve = None,
    points: int = 50,
    weights: Weights = None,
    path: str = "auto",
    check_later: bool = False,
) -> SweepSpec:
    """The arguments are those of `td.sweep`. With `check_later`, a loop may check recorded data."""
    check_choice("path", path, ("auto", "fast", "plain"))
    settings = read_grid(grid)
    make_problem = data if callable(data) and not isinstance(data, Problem) else None
    learner_keys, problem_keys = route_keys(settings, make, make_problem)
    check_settings(make, settings, learner_keys)
    check_values = None
    problems: dict[Position, Problem]
    if make_problem and (problem_keys or not isinstance(data, type)):
        problems = {
            position: _as_problem(make_problem(**settings.setting(position, problem_keys)))
            for position in settings.positions(problem_keys)
        }
    elif check_later and isinstance(data, tuple):
        stack = cast(Transition, data)
        problems = {settings.first: Recorded(stack, check_values=False)}
        check_values = functools.cache(lambda: as_stack(stack, axes=(1, 2)) and None)
        check_values = check_values if can_check_in_loop(stack) else check_values()
    else:
        problems = {settings.first: _as_problem(data)}
    first = problems[settings.first]
    if episodes is not None and steps is not None:
        raise InputError(
            "Give steps= or episodes=, not both. To bound an episode's length, give episode_limit=."
        )
    if isinstance(first, Recorded):
        seeds = _size_of_stacks(problems, 0, "seeds") if seeds is None else seeds
        if steps is None and episodes is None:
            steps = _size_of_stacks(problems, 1, "steps")
    elif steps is None and episodes is None:
        raise InputError("Say how long each run is, as in steps=10_000 or episodes=500.")
    by_steps = episodes is None
    length = (
        check_count("steps", steps) if by_steps else check_count("episodes", episodes, 1, 2**31 - 2)
    )
    window = first.default_window if window is None else window
    spec = SweepSpec(
        make=make,
        grid=settings,
        learner_keys=learner_keys,
        problem_keys=problem_keys,
        problems=problems,
        seeds=_seeds(1 if seeds is None else seeds),
        scoring=read_scoring(length, window, curve, points, "step" if by_steps else "episode"),
        episode_limit=None
        if by_steps
        else min(check_count("episode_limit", episode_limit), 2**31 - 1),
        metrics=read_metrics(metric, goal, first),
        several_metrics=is_several(metric),
        weights=weights,
        path=path,
        check_values=check_values,
    )
    _check_problems(spec)
    return spec


def _as_problem(data: object) -> Problem:
    return data if isinstance(data, Problem) else Recorded(data)  # pyright: ignore[reportArgumentType]


def _size_of_stacks(problems: dict[Position, Problem], axis: int, name: str) -> int:
    """A stack is used whole by default, and all runs of a sweep have the same seeds and length."""
    sizes = {each.shape[axis] for each in problems.values() if isinstance(each, Recorded)}
    if len(sizes) > 1:
        curve = " To see what more data gives, sweep the longest with curve=." * (axis == 1)
        raise InputError(
            f"The stacks of data hold from {min(sizes):,} to {max(sizes):,} {name}, but all runs "
            f"of a sweep have the same number. Give {name}={min(sizes)} to use that many of each, "
            f"or sweep them apart.{curve}"
        )
    return sizes.pop()


def _check_problems(spec: SweepSpec) -> None:
    """Each problem is long enough, and takes each kind of learner that it will meet."""
    kinds = [name for name in spec.learner_keys if not spec.grid.keys[name].numeric]
    for problem in spec.problems.values():
        if isinstance(problem, Recorded):
            _check_length(problem, spec)
    for position in spec.grid.positions([*kinds, *spec.problem_keys]):
        if not is_traced(problem := spec.problem_at(position)):
            problem.check(spec.learner_at(position))


def _check_length(data: Recorded, spec: SweepSpec) -> None:
    (rows, steps), wanted = data.shape[:2], spec.scoring.length
    too_many_seeds = not is_traced(spec.seeds) and spec.seeds.max() >= rows
    if too_many_seeds or (spec.unit == "step" and wanted > steps):
        raise InputError(
            f"The data holds {rows} seed(s) of {steps} steps, fewer than asked for. "
            "Leave out seeds= and steps= to use all of it."
        )
    if spec.unit == "episode" and not is_traced((data, spec.seeds)):
        held = data.count_episodes()[spec.seeds]
        if held.min() < wanted:
            raise InputError(
                f"The data of seed {spec.seeds[held.argmin()]} holds {held.min()} whole episodes, "
                f"fewer than episodes={wanted}. Ask for fewer."
            )


def _seeds(seeds: int | Sequence[int] | Array) -> UInt32[np.ndarray, " seed"]:
    refuse_keys(seeds)
    if is_traced(seeds):
        if jnp.asarray(seeds).ndim != 1:
            raise InputError("Traced seeds must be a list. For one seed, write seeds=seed[None].")
        return jnp.asarray(seeds).astype(jnp.uint32)  # pyright: ignore[reportReturnType]
    if np.ndim(seeds) == 0:
        count = check_count("seeds", seeds, 1, 2**32)
        check_fits(count, 16 * count)
        return np.arange(count, dtype=np.uint32)
    listed = [check_seed(seed) for seed in np.asarray(seeds).tolist()]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds={seeds!r} must be a count, or a list of distinct seeds.")
    return np.array(listed, np.uint32)
