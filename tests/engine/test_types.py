"""Whole numbers stay whole, and a state widens and never narrows, by every route."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, forced_plan

import tdjax as td

pytestmark = pytest.mark.float32
STEPS = td.Transition(np.ones((300, 1)), np.ones(300), np.ones((300, 1)), 0.5)


class State(NamedTuple):
    weights: jax.Array
    count: jax.Array


def adding(rule, start=0):
    """A learner that adds rule(n, count) to its weight at each step."""

    class Adding(td.Learner):
        n: int

        def init(self, num_features, *, weights=None, dtype=None):
            return State(jnp.zeros(num_features, dtype), start)

        def step(self, state, t):
            return State(state.weights + rule(self.n, state.count), state.count + jnp.int32(1))

    return Adding


@pytest.mark.parametrize(
    ("rule", "values", "batched"),
    [
        (lambda n, count: (2**24 + count) % n == 0, [100, 7], True),
        (lambda n, count: jax.random.uniform(jax.random.key(n)), [1, 2**24 + 1], True),
        (lambda n, count: 2**-n, [1, 3], False),
        (lambda n, count: n * n / 1e9, [3, 10**5], False),
        (lambda n, count: n % 7, [3, 2**40], False),
    ],
    ids=["period", "key", "negative power", "overflow", "too large"],
)
def test_a_whole_number_in_the_grid_means_what_it_does_in_one_run(rule, values, batched):
    kind = adding(rule)
    result = td.sweep(kind, {"n": values}, STEPS)
    close(result["weights"][:, 0], [td.fit(kind(n), STEPS).weights for n in values], rtol=1e-5)
    assert result.attrs["unbatched"] == ([] if batched else ["n"])


def test_whole_numbers_that_become_floats_are_batched_as_floats():
    result = td.sweep(lambda k, lam: td.TD(lam, alpha=2**-k), {"k": [0, 7], "lam": [0, 1]}, STEPS)
    close(result["weights"].sel(k=7, lam=1, seed=0), td.fit(td.TD(1, alpha=2**-7), STEPS).weights)
    assert result.attrs["unbatched"] == []


def test_traced_whole_numbers_stay_whole():
    kind = adding(lambda n, count: (2**24 + count) % n == 0)
    swept = jax.jit(lambda n: td.sweep_arrays(kind, {"n": n}, STEPS)["weights"])(
        jnp.array([100, 7])
    )
    close(swept.ravel(), [sum((2**24 + count) % n == 0 for count in range(300)) for n in (100, 7)])


class Queue(td.Environment):
    """One customer joins at each step, and the reward is their number."""

    first: jax.Array
    num_actions = 1

    def reset(self, key):
        return self.first

    def step(self, waiting, action, key):
        waiting = waiting + (jnp.float32(1) if waiting.dtype.kind == "f" else jnp.int32(1))
        return waiting, 1.0 * waiting


class Constant(td.features.FeatureMap):
    size: int

    def __call__(self, x):
        return jnp.ones(self.size)


@pytest.mark.parametrize("start", [False, np.int8(0)])
def test_a_learners_state_widens(start):
    kind, total = adding(lambda n, count: count, start), 299 * 300 / 2
    control = td.Control(Queue(jnp.int32(0)), Constant(1))
    assert td.fit(kind(0), STEPS).weights[0] == total
    assert td.sweep(kind, {"n": [0]}, STEPS)["weights"].item() == total
    assert control.run(kind(0), 300)[0].weights[0] == total
    assert jax.jit(lambda: control.run(kind(0), 300)[0].weights[0])() == total


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float16])
def test_an_environments_state_widens(dtype):
    queue, total = Queue(jnp.zeros((), dtype)), 2100 * 2101 / 2
    control = td.Control(queue, Constant(1), discount=0, time_limit=2100)
    assert control.run(td.TD(alpha=0.1), episodes=1)[1][0] == total
    assert td.sweep(td.TD, {"alpha": [0.1]}, control, episodes=1)["return"].item() == total
    assert td.Simulator(queue, [1.0], Constant(1), discount=0).sample(2100).reward[-1] == 2100


class Halves(td.Stream):
    def take(self, cursor, steps):
        one = jnp.ones((steps, 1))
        return cursor + steps / 2, td.Transition(one, cursor + jnp.arange(steps) / 2, one, 0.0)


class Rising(td.Problem):
    num_features: int = 1

    def stream(self, seed):
        return Halves(0)


def test_a_streams_cursor_widens():
    with forced_plan(1, 5):
        result = td.sweep(td.TD, {"alpha": [1.0]}, Rising(), steps=101)
    assert result["weights"].item() == Rising().sample(101).reward[-1] == 50


class Steady(td.Environment):
    num_actions = 1

    def reset(self, key):
        return 0

    def step(self, state, action, key):
        return 0, 0.1


def test_a_long_return_does_not_drift():
    problem = td.Control(Steady(), Constant(1), discount=0.5, time_limit=10**6)
    options = {"episodes": 1, "episode_limit": 10**6}
    close(problem.run(td.TD(alpha=0.1), **options)[1], [1e5], rtol=1e-6)
    close(td.sweep(td.TD, {"alpha": [0.1]}, problem, **options)["return"], [[1e5]], rtol=1e-6)


def test_a_maps_other_whole_fields_must_be_static_in_a_sweep():
    class Powers(Constant):
        degree: int

        def __call__(self, x):
            return jnp.ones(self.size) * jnp.arange(self.degree).sum()

    with pytest.raises(td.InputError, match="Powers needs .* Declare degree with"):
        td.sweep(td.TD, {"alpha": [0.1]}, td.Control(Steady(), Powers(2, 3)), steps=5)
