"""Any on-policy problem, with "return_error" among its metrics."""

from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import (
    FinishedRun,
    Metric,
    NamedMetric,
    Problem,
    Stream,
    Weights,
    checked_take,
)
from tdjax.core.process import Step
from tdjax.core.random import Seed
from tdjax.core.recorded import Replay, stack_shape
from tdjax.core.requirements import Needs, needs_of
from tdjax.core.transition import Transition, is_transition
from tdjax.core.wrappers import StandIn
from tdjax.engine.return_error.process import Scored
from tdjax.engine.return_error.returns import (
    Cursor,
    Returns,
    WithReturn,
    looking_ahead,
    partial_returns,
)
from tdjax.numerics.count import Count

NAME = "return_error"

OFF_POLICY = (
    f"The metric {NAME!r} compares each prediction with the return that followed, so it needs "
    "on-policy data. Here the policy that acts is not the one that is evaluated. Use data from "
    "that policy, or another metric."
)


def return_error(estimate: Estimate, problem: object, step: Step) -> Float[Array, "*prediction"]:
    """(v − G)², for the prediction v from before the step's update and the return G."""
    return step.return_error.of_step


def _of_episode(estimate: Estimate, problem: object, step: Step) -> Float[Array, "*prediction"]:
    return step.return_error.of_episode


def asks_for_return_error(metric: str | Metric | None, problem: Problem) -> bool:
    """Whether a metric as the user gave it is ours. None stands for the problem's default."""
    name = next(iter(problem.metrics), None) if metric is None else metric
    return name == NAME and problem.metrics.get(NAME, return_error) is return_error


def with_return_error(problem: Problem, length: int, episode_limit: int | None) -> Problem:
    """For runs of `length` steps, or of episodes if those have a limit."""
    # It holds NumPy's numbers, so that a problem which is not traced is still checked inside `jit`.
    words = divmod(length if episode_limit is None else episode_limit, 2**32)
    returns, count = None, Count(*np.array(words, np.uint32))
    if stack := problem.recorded_steps:
        steps = min(length if episode_limit is None else np.inf, stack_shape(stack)[1], 2**31 - 1)
        returns = _recorded_returns(stack._replace(features=(), next_features=()), np.int32(steps))  # pyright: ignore[reportArgumentType]
    return cast(Problem, _WithReturnError(problem, count, returns, episode_limit is not None))


@jax.jit
def _recorded_returns(stack: Transition, steps: np.int32) -> Returns:
    return jax.vmap(lambda row: partial_returns(row, steps)[0])(stack)


class _OnPolicy(StandIn):
    needs = Needs(corrects_off_policy=False)


class _WithReturnError(eqx.Module):
    """It passes on to the problem whatever it does not define itself."""

    problem: Problem
    length: Count
    returns: Returns | None
    by_episodes: bool = eqx.field(static=True)

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("__") or name == "problem":
            raise AttributeError(name)
        return getattr(self.problem, name)

    @property
    def metrics(self) -> Mapping[str, Metric]:
        return {NAME: return_error, **self.problem.metrics}

    @property
    def recorded_steps(self) -> WithReturn | None:
        stack = self.problem.recorded_steps
        return None if stack is None or self.returns is None else WithReturn(stack, self.returns)

    def describe_metric(self, name: str) -> NamedMetric:
        if self.metrics[name] is not return_error:
            return self.problem.describe_metric(name)
        return NamedMetric(return_error, at_episode_end=_of_episode)

    def draw(self, seed: Seed = 0) -> "_WithReturnError":
        return _WithReturnError(
            self.problem.draw(seed), self.length, self.returns, self.by_episodes
        )

    def stream(self, seed: Seed) -> Stream:
        own = self.problem.stream(seed)
        if (row := own.row_in_place) is not None:
            return Replay(own.start, self.recorded_steps, row)
        items = jax.eval_shape(lambda: checked_take(self.problem, own, own.start, 2)[1])
        if not is_transition(items):  # The learner acts, so the future depends on it.
            return own
        return looking_ahead(self.problem, own, items, self.length, self.by_episodes)

    def make_process(self, learner: Learner, weights: Weights, seed: Seed) -> Scored:
        own = self.problem.make_process(learner, weights, seed)
        return Scored(own, self.problem.dtype, None if self.by_episodes else self.length)

    def blew_up(
        self, estimate: Estimate, weights: Weights, seed: Seed, run: FinishedRun
    ) -> Bool[Array, ""]:
        def first_items(count: int) -> PyTree:
            own = self.problem.stream(seed)
            return checked_take(self.problem, own, own.start, count)[1]

        return self.problem.blew_up(estimate, weights, seed, run._replace(first_items=first_items))

    def check(self, learner: Learner) -> None:
        self.problem.check(learner)
        if needs_of(learner).averages_rewards:
            raise InputError(
                f"This {type(learner).__name__} learns differential values, which do not predict "
                f"the return, so {NAME!r} cannot score it. Use another metric."
            )
        try:
            self.problem.check(cast(Learner, _OnPolicy(learner)))
        except InputError:
            raise InputError(OFF_POLICY) from None
        if self.problem._is_off_policy:
            raise InputError(OFF_POLICY)

    def check_fault(self, fault: tuple[PyTree, Bool[Array, "*batch"]] | None) -> None:
        self.problem.check_fault(fault and fault[0])
        if fault and np.any(fault[1]):
            raise InputError(OFF_POLICY)

    def check_cursor(self, cursor: PyTree) -> None:
        self.problem.check_cursor(cursor.own if isinstance(cursor, Cursor) else cursor)
