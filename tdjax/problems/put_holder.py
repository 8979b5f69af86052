"""Evaluating one policy for an American put, as a problem."""

from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from tdjax.core import random
from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, check_choice
from tdjax.core.learner import Estimate, values_of
from tdjax.core.problem import (
    FinishedRun,
    Metric,
    Problem,
    Stream,
    Weights,
    predictions_exceed_bound,
)
from tdjax.core.random import Seed, Use
from tdjax.core.transition import Transition
from tdjax.features import FeatureMap
from tdjax.learners.moments import MomentEstimate
from tdjax.mdp.metrics import require
from tdjax.numerics.count import Count
from tdjax.numerics.precision import float_dtype
from tdjax.problems.put import AmericanPut
from tdjax.tracing.retrace import call_compiled

# `episodes` samples this many steps at a time, since it cannot know how many it will need.
_CHUNK_STEPS = 16_384


def _std_rms(estimate: MomentEstimate, problem: "PutHolder") -> Float[Array, ""]:
    require(estimate, "std", "std_rms", "VarianceLSTD")
    true = jnp.sqrt(problem.put.moments(problem.points, problem.boundary)[1])
    return jnp.sqrt(jnp.mean((estimate.std(problem.feature_map(problem.points)).value - true) ** 2))


def _rms(estimate: Estimate, problem: "PutHolder") -> Float[Array, ""]:
    true = problem.put.moments(problem.points, problem.boundary)[0]
    values = values_of(estimate, problem.feature_map(problem.points))
    return jnp.sqrt(jnp.mean((values - true) ** 2))


class PutHolder(Problem):
    """Episodes of holding a put under a fixed policy, scored on the states where it holds.

    The payoff on exercise is known, so it is the (discounted) reward of the last step, and the
    features need only cover the states where the policy holds.

    Args:
        feature_map: a map of (price, time).
        put: the option; `AmericanPut()` by default.
        boundary: the policy; the optimal one by default.
        low: the lowest price to start from and to score on.
        high: the highest such price.
        starts: "uniform" draws a time, and then a price at which the policy holds, uniformly.
            "points" starts from each of the `points` in turn, as Monte Carlo needs.

    Attributes:
        points: the states at which the policy holds, out of a grid of 21 prices at each time.
    """

    feature_map: FeatureMap
    put: AmericanPut
    boundary: Float[Array, " time"]
    prices: Float[Array, " 2"]
    points: Float[Array, "point 2"]
    starts: str = eqx.field(static=True)

    metrics: ClassVar[Mapping[str, Metric]] = {"rms": _rms, "std_rms": _std_rms}

    def __init__(
        self,
        feature_map: FeatureMap,
        put: AmericanPut | None = None,
        boundary: Float[ArrayLike, " time"] | None = None,
        *,
        low: float = 0.7,
        high: float = 1.3,
        starts: Literal["uniform", "points"] = "uniform",
    ) -> None:
        check_choice("starts", starts, ("uniform", "points"))
        check_range("low", low, 0, high, above=True, below=True)
        self.feature_map, self.put, self.starts = feature_map, put or AmericanPut(), starts
        boundary = self.put.optimal_boundary() if boundary is None else np.asarray(boundary)
        check_range("boundary", boundary, 0, high, below=True)
        if boundary.shape != (self.put.periods,):
            raise InputError(f"boundary needs one price for each of {self.put.periods} periods.")
        grid = np.stack(np.meshgrid(np.linspace(low, high, 21), np.arange(len(boundary))), -1)
        tables = (boundary, [low, high], grid[grid[..., 0] >= boundary[:, None]])
        self.boundary, self.prices, self.points = (jnp.asarray(x, float_dtype()) for x in tables)

    @property
    def num_features(self) -> int:
        return self.feature_map.size

    @property
    def dtype(self) -> np.dtype:
        return self.points.dtype

    def stream(self, seed: Seed) -> "_Paths":
        sources = (random.source(seed, use) for use in (Use.STEPS, Use.RESTARTS))
        start = _Cursor(self.points[0], jnp.array(True), jnp.int32(0), Count.of(0))
        return _Paths(start, self, *sources)  # pyright: ignore[reportCallIssue]

    def episodes(self, count: int, seed: Seed = 0) -> Transition:
        """The first `count` episodes of a seed, with the states (price, time) for features."""
        stream, pieces = self.stream(random.as_seed(seed)), []
        cursor, missing = stream.start, check_count("count", count)
        while missing > 0:
            cursor, piece = call_compiled(_take_states, stream, cursor)
            ends = np.flatnonzero(np.asarray(piece.last))
            length = ends[missing - 1] + 1 if missing <= len(ends) else None
            pieces.append([np.asarray(field)[:length] for field in piece])
            missing -= len(ends)
        return Transition(*map(np.concatenate, zip(*pieces)))

    def blew_up(
        self, estimate: Estimate, weights: Weights, seed: Seed, run: FinishedRun | None = None
    ) -> Bool[Array, ""]:
        return predictions_exceed_bound(
            estimate, weights, self.feature_map(self.points), jnp.ones((), self.dtype)
        )


_Triple = tuple[Array, Array, Array]


class _Cursor(NamedTuple):
    state: Float[Array, " 2"]
    ended: Bool[Array, ""]
    point: Int[Array, ""]
    done: Count


class _Paths(Stream):
    problem: PutHolder
    moves: random.Source
    restarts: random.Source

    def take(self, cursor: _Cursor, steps: int) -> tuple[_Cursor, Transition]:
        cursor, raw = self.take_states(cursor, steps)
        here, there = map(self.problem.feature_map, (raw.features, raw.next_features))
        return cursor, raw._replace(features=here, next_features=there)

    def take_states(self, cursor: _Cursor, steps: int) -> tuple[_Cursor, Transition]:
        problem, put = self.problem, self.problem.put

        def start_state(point: Array, when: Array, where: Array) -> Array:
            if problem.starts == "points":
                return problem.points[point]
            time = jnp.floor(when * put.periods)
            low = jnp.maximum(problem.prices[0], problem.boundary[time.astype(jnp.int32)])
            return jnp.stack([low + where * (problem.prices[1] - low), time])

        def step(carry: _Triple, draws: _Triple) -> tuple[_Triple, _Triple]:
            state, ended, point = carry
            state = jnp.where(ended, start_state(point, *draws[1:]), state)
            reached = put.move(state, draws[0])
            stops = put.stops(reached, problem.boundary)
            point = (point + ended.astype(point.dtype)) % len(problem.points)
            return (reached, stops, point), (state, reached, stops)

        draws = (
            random.step_uniforms(self.moves, cursor.done, steps, problem.dtype)[0],
            *random.step_uniforms(self.restarts, cursor.done, steps, problem.dtype),
        )
        carry, (states, reached, stops) = lax.scan(step, cursor[:3], draws)
        reward = jnp.where(stops, put.discount * put.payoff(reached[:, 0]), 0)
        discount = jnp.where(stops, 0, jnp.full_like(reward, put.discount))
        steps_taken = Transition(states, reward, reached, discount, jnp.ones_like(reward), stops)
        return _Cursor(*carry, done=cursor.done.plus(steps)), steps_taken


def _take_states(stream: _Paths, cursor: _Cursor) -> tuple[_Cursor, Transition]:
    return stream.take_states(cursor, _CHUNK_STEPS)
