"""The arguments of a sweep, checked and in one form."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError, check_choice
from tdjax.core.learner import Learner
from tdjax.core.problem import Problem
from tdjax.core.random import check_seed, refuse_keys
from tdjax.core.recorded import as_problem, stack_shape
from tdjax.core.requirements import needs_of, predicts_many
from tdjax.core.transition import Transition
from tdjax.engine.program.records import Recorder, check_recorder
from tdjax.engine.program.scoring import Curve, Scoring, Window, read_scoring
from tdjax.engine.return_error.problem import asks_for_return_error, with_return_error
from tdjax.engine.specify.grid import Grid, Position, Settings, read_grid
from tdjax.engine.specify.makers import check_settings, route_keys
from tdjax.engine.specify.metrics import Goals, MetricChoice, Metrics, is_several, read_metrics
from tdjax.system.memory import check_fits
from tdjax.tracing.tracers import is_traced

Data = Problem | Transition | Callable[..., Problem | Transition]
Weights = ArrayLike | Sequence[float] | Callable[..., Array] | None

EPISODE_LIMIT = 100_000


class SweepSpec(NamedTuple):
    """What a sweep is asked to do.

    Attributes:
        problems: the problem at each position along the axes of the `problem_keys`.
        can_fault: whether a run can meet a bad value, as it cannot in data that is checked.
        is_differentiable: whether it must keep derivatives in λ, which shortcuts lose.
        whole_numbers: whether a key whose values are all whole may be batched as integers.
    """

    make: Callable[..., Learner]
    grid: Grid
    learner_keys: list[str]
    problem_keys: list[str]
    problems: dict[Position, Problem]
    seeds: UInt32[np.ndarray, " seed"]
    scoring: Scoring
    metrics: list[MetricChoice]
    records: Mapping[str, Recorder]
    several_metrics: bool
    weights: Weights
    path: str
    can_fault: bool
    is_differentiable: bool = True
    whole_numbers: bool = True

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
    binned: bool = False,
    record: Mapping[str, Recorder] | None = None,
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
    many = predicts_many(learner := make(**settings.setting(settings.first, learner_keys)))
    if make_problem and (problem_keys or not isinstance(data, type)):
        places = settings.positions(problem_keys)
        given = {x: make_problem(**settings.setting(x, problem_keys)) for x in places}
        made = {x: as_problem(each, with_columns=many) for x, each in given.items()}
    else:
        made = {settings.first: as_problem(data, check_later, many)}
    problems = {position: problem._suited_to(learner) for position, (problem, _) in made.items()}
    first = problems[settings.first]
    if episodes is not None and steps is not None:
        raise InputError(
            "Give steps= or episodes=, not both. To bound an episode's length, give episode_limit=."
        )
    if first.recorded_steps:
        seeds = _size_of_stacks(problems, 0, "seeds") if seeds is None else seeds
        if steps is None and episodes is None:
            steps = _size_of_stacks(problems, 1, "steps")
    elif steps is None and episodes is None:
        raise InputError("Say how long each run is, as in steps=10_000 or episodes=500.")
    by_steps = episodes is None
    length = (
        check_count("steps", steps) if by_steps else check_count("episodes", episodes, 1, 2**31 - 2)
    )
    limit = None if by_steps else min(check_count("episode_limit", episode_limit), 2**31 - 1)
    metrics, usual_window = read_metrics(metric, goal, first), first.default_window
    if any(asks_for_return_error(each.metric, first) for each in metrics):
        scored = {id(each): with_return_error(each, length, limit) for each in problems.values()}
        problems, usual_window = {x: scored[id(each)] for x, each in problems.items()}, 1
    window = usual_window if window is None else window
    spec = SweepSpec(
        make=make,
        grid=settings,
        learner_keys=learner_keys,
        problem_keys=problem_keys,
        problems=problems,
        seeds=_seeds(1 if seeds is None else seeds),
        scoring=read_scoring(length, window, curve, points, limit, binned),
        metrics=metrics,
        records=_read_records(record, curve),
        several_metrics=is_several(metric),
        weights=weights,
        path=path,
        can_fault=any(can_fault for _, can_fault in made.values()),
    )
    _check_problems(spec)
    return spec


def _read_records(record: Mapping[str, Recorder] | None, curve: Curve) -> dict[str, Recorder]:
    if not isinstance(record, Mapping | None):
        raise InputError(
            "record must be a dict of named functions of the step, such as "
            '{"trace": lambda step: step.state.trace}.'
        )
    for name, read in (record or {}).items():
        check_recorder(f"record[{name!r}]", read)
        if not (isinstance(name, str) and name):
            raise InputError(f"A record is called {name!r}. Give each a name in text.")
    if record and not np.size(curve if curve is not None else []):
        raise InputError("record keeps its values at the points of a curve. Give curve= too.")
    return dict(record or {})


def _size_of_stacks(problems: dict[Position, Problem], axis: int, name: str) -> int:
    """A stack is used whole by default, and all runs of a sweep have the same seeds and length."""
    stacks = filter(None, (each.recorded_steps for each in problems.values()))
    sizes = {stack_shape(each)[axis] for each in stacks}
    if len(sizes) > 1:
        curve = " To see what more data gives, sweep the longest with curve=." * (axis == 1)
        raise InputError(
            f"The stacks of data hold from {min(sizes):,} to {max(sizes):,} {name}, but all runs "
            f"of a sweep have the same number. Give {name}={min(sizes)} to use that many of each, "
            f"or sweep them apart.{curve}"
        )
    return sizes.pop()


def _check_problems(spec: SweepSpec) -> None:
    """Each problem takes each kind of learner that it will meet."""
    kinds = [name for name in spec.learner_keys if not spec.grid.keys[name].numeric]
    learner = None
    for position in spec.grid.positions([*kinds, *spec.problem_keys]):
        if not is_traced(problem := spec.problem_at(position)):
            problem.check(learner := spec.learner_at(position))
    # A number may change what a learner needs, as a variance penalty does that is not 0.
    last = tuple(size - 1 for size in spec.grid.shape)
    if learner and needs_of(learner) != needs_of(other := spec.learner_at(last)):
        spec.problem_at(last).check(other)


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
