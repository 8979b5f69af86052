"""Evaluating one policy for an American put, as a problem."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from tdjax.core import random
from tdjax.core.checks import check_count, check_range
from tdjax.core.count import Count
from tdjax.core.errors import InputError, check_choice
from tdjax.core.precision import float_dtype
from tdjax.core.problem import Metric, Problem, Stream, beyond
from tdjax.core.random import Seed, Use
from tdjax.core.transition import Transition
from tdjax.problems.features import FeatureMap
from tdjax.problems.metrics import require
from tdjax.problems.put import AmericanPut


def _std_rms(estimate: Any, problem: "PutHolder") -> Float[Array, ""]:
    require(estimate, "std", "std_rms", "VarianceLSTD")
    true = jnp.sqrt(problem.put.moments(problem.points, problem.boundary)[1])
    return jnp.sqrt(jnp.mean((estimate.std(problem.feature_map(problem.points)).value - true) ** 2))


def _rms(estimate: Any, problem: "PutHolder") -> Float[Array, ""]:
    true = problem.put.moments(problem.points, problem.boundary)[0]
    return jnp.sqrt(jnp.mean((estimate.value(problem.feature_map(problem.points)) - true) ** 2))


class PutHolder(Problem):
    """Episodes of holding a put under a fixed policy, scored on the states where it holds.

    The payoff on exercise is known, so it is the (discounted) reward of the last step, and the
    features need only cover the states where the policy holds.

    Args:
        feature_map: a map of (price, time).
        put: the option; `AmericanPut()` by default.
        boundary: the policy; the optimal one by default.
        low: the lowest price to start from and to score on.
        high: the highest.
        starts: "uniform" starts at a uniform time, and a uniform price among those held then.
            "points" starts from each of the `points` in turn, as Monte Carlo needs.

    Attributes:
        points: those states of a grid of 21 prices × all times at which the policy holds.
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
        boundary: Any = None,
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
            cursor, piece = _take_states(stream, cursor)
            ends = np.flatnonzero(np.asarray(piece.last))
            length = ends[missing - 1] + 1 if missing <= len(ends) else None
            pieces.append([np.asarray(field)[:length] for field in piece])
            missing -= len(ends)
        return Transition(*map(np.concatenate, zip(*pieces)))

    def blew_up(self, estimate: Any, weights: Any, seed: Seed) -> Bool[Array, ""]:
        return beyond(estimate, weights, self.feature_map(self.points), jnp.ones((), self.dtype))


class _Cursor(NamedTuple):
    state: Float[Array, " 2"]
    ended: Bool[Array, ""]
    point: Array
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

        def fresh(point: Array, when: Array, where: Array) -> Array:
            if problem.starts == "points":
                return problem.points[point]
            time = jnp.floor(when * put.periods)
            low = jnp.maximum(problem.prices[0], problem.boundary[time.astype(jnp.int32)])
            return jnp.stack([low + where * (problem.prices[1] - low), time])

        def step(carry: Any, draws: Any) -> Any:
            state, ended, point = carry
            state = jnp.where(ended, fresh(point, *draws[1:]), state)
            reached = put.move(state, draws[0])
            stops = put.stops(reached, problem.boundary)
            return (reached, stops, (point + ended) % len(problem.points)), (state, reached, stops)

        draws = (
            random.step_uniforms(self.moves, cursor.done, steps, problem.dtype)[0],
            *random.step_uniforms(self.restarts, cursor.done, steps, problem.dtype),
        )
        carry, (states, reached, stops) = lax.scan(step, cursor[:3], draws)
        reward = jnp.where(stops, put.discount * put.payoff(reached[:, 0]), 0)
        discount = jnp.where(stops, 0, jnp.full_like(reward, put.discount))
        steps_taken = Transition(states, reward, reached, discount, jnp.ones_like(reward), stops)
        return _Cursor(*carry, done=cursor.done.plus(steps)), steps_taken


@jax.jit
def _take_states(stream: _Paths, cursor: _Cursor) -> tuple[_Cursor, Transition]:
    return stream.take_states(cursor, 16384)
