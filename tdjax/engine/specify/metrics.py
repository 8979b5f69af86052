"""The metrics that a sweep is asked for, and whether each is best when low or when high."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from tdjax.core.errors import InputError, TdjaxWarning, check_choice
from tdjax.core.problem import Metric, NamedMetric, Problem
from tdjax.engine.return_error.problem import NAME as RETURN_ERROR

Metrics = str | Metric | Sequence[str | Metric] | Mapping[str, str | Metric] | None
Goals = str | Mapping[str, str] | None


class MetricChoice(NamedTuple):
    """One metric as the user gave it. Both `name` and `metric` are None for the default one."""

    name: str | None
    metric: str | Metric | None
    goal: str | None

    def resolve(
        self, problem: Problem, default: Callable[[], str | None]
    ) -> tuple[str, NamedMetric] | None:
        """Its name and all about it, or None if the problem has no default metric."""
        if callable(self.metric):
            goal = self.goal or ("max" if problem.higher_is_better else "min")
            # What is minimised is never called a reward.
            variable = "error" if problem.higher_is_better and goal == "min" else problem.score_name
            return str(self.name), NamedMetric(self.metric, goal, variable)
        if (name := self.metric or default()) is None:
            return None
        check_choice("metric", name, dict.fromkeys([*problem.metrics, RETURN_ERROR]))
        named = problem.describe_metric(name)
        if self.goal not in (None, named.goal) and not named.either_goal:
            subject = "The default metric" if self.metric is None else f"The metric {name!r}"
            raise InputError(
                f"{subject} has the goal {named.goal!r}, not {self.goal!r}. Leave out goal, which "
                "is for a metric given as a function."
            )
        return self.name or name, named._replace(goal=self.goal or named.goal)


def is_several(metric: Metrics) -> bool:
    return isinstance(metric, list | tuple | Mapping)


def read_metrics(metric: Metrics, goal: Goals, problem: Problem) -> list[MetricChoice]:
    if isinstance(metric, Mapping):
        named = list(metric.items())
    else:
        named = [(_name(each), each) for each in (metric if is_several(metric) else [metric])]  # pyright: ignore
    names = [name for name, _ in named]
    for name, each in named or [(None, ())]:
        if not (isinstance(each, str) or callable(each) or metric is None):
            raise InputError(
                f"metric={metric!r} must be a name, a function of (estimate, problem), or a list "
                "or dict of those."
            )
        if names.count(name) > 1:
            raise InputError(f"Two metrics are called {name!r}. Name them in a dict.")
    for name, each in goal.items() if isinstance(goal, Mapping) else [(None, goal)]:
        if each is not None:
            check_choice("goal", each, ("min", "max"))
        if name is not None:
            check_choice("goal", name, [str(each) for each in names])
    # Among several metrics, a single goal is meant for the functions.
    functions = [name for name, each in named if callable(each)]
    goals = goal if isinstance(goal, Mapping) else dict.fromkeys(functions or names, goal)
    if problem.higher_is_better and any(goals.get(name) is None for name in functions):  # pyright: ignore[reportArgumentType]
        warnings.warn(
            f"{type(problem).__name__} maximises its {problem.score_name}, so your metric is "
            "maximised too. Add goal='min' if lower is better, or goal='max' to confirm this.",
            TdjaxWarning,
            stacklevel=4,
        )
    return [MetricChoice(name, each, goals.get(name)) for name, each in named]  # pyright: ignore[reportArgumentType]


def _name(metric: str | Metric | None) -> str | None:
    if metric is None or isinstance(metric, str):
        return metric
    return getattr(metric, "__name__", type(metric).__name__)
