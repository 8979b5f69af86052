"""What a learner may count on, whoever wrote it and wherever its data comes from."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, stream

import tdjax as td


class State(NamedTuple):
    weights: jax.Array
    steps: jax.Array


class CountEnds(td.Learner):
    def init(self, n, *, weights=None, dtype=None):
        return State(jnp.zeros(n, dtype), jnp.int32(0))

    def step(self, state, t):
        return state._replace(weights=state.weights + jnp.where(t.last, 1, 0))


class Line(td.Environment):
    num_actions = 1

    def reset(self, key):
        return jnp.int32(0)

    def step(self, state, action, key):
        return state + 1, 1.0, state == 3


def test_last_is_true_at_a_termination_from_every_source():
    data = td.Transition(np.eye(3), 0.0, np.eye(3), [0.9, 0, 0.9], last=[False, False, True])
    assert td.fit(CountEnds(), data).weights[0] == 2
    assert td.sweep(CountEnds, {}, data)["weights"].values.ravel()[0] == 2
    assert td.Sarsa(Line(), td.features.OneHot(4)).run(CountEnds(), 100)[0].weights[0] == 25


class Wrapper(td.Learner):
    inner: Any

    def init(self, n, *, weights=None, dtype=None):
        return self.inner.init(n, weights=weights, dtype=dtype)

    def step(self, state, t):
        return self.inner.step(state, t)

    def estimate(self, state):
        return self.inner.estimate(state)


class DropsRatios(Wrapper):
    corrects_off_policy = True

    def step(self, state, t):
        return self.inner.step(state, t._replace(rho=1.0))


def test_a_wrapper_keeps_the_requirements_of_what_it_holds():
    on_policy = Wrapper(Wrapper(td.TrueOnlineTD(alpha=0.1)))
    with pytest.raises(td.InputError, match="TrueOnlineTD learns on-policy"):
        td.fit(on_policy, stream())
    with pytest.raises(td.InputError, match="TrueOnlineTD learns on-policy"):
        td.sweep(lambda: on_policy, {}, td.Collision(), steps=5)
    with pytest.raises(td.InputError, match="MonteCarlo does not bootstrap"):
        td.fit(Wrapper(td.MonteCarlo()), stream(off_policy=False))
    inner = td.TD(0.5, alpha=0.1, trace_cut=td.cuts.TreeBackup())
    data = td.ActionTransition(*stream(), target_prob=0.3)
    close(td.fit(Wrapper(inner), data).weights, td.fit(inner, data).weights)


def test_what_a_wrapper_states_outranks_what_it_holds():
    inner = td.TrueOnlineTD(alpha=0.1)
    expected = td.fit(inner, stream()._replace(rho=1.0))
    close(td.fit(DropsRatios(inner), stream()).weights, expected.weights)


@pytest.mark.parametrize(
    "problem",
    [
        td.RandomRewardProcess(),
        td.AverageBoyanChain(),
        td.Sarsa(td.AccessControl(), td.features.Polynomial(2, 1)),
    ],
)
def test_an_endless_problem_refuses_a_learner_that_waits_for_an_end(problem):
    with pytest.raises(td.InputError, match="learns only at a termination"):
        td.sweep(lambda: Wrapper(td.MonteCarlo()), {}, problem, steps=5)


class SumOfSizes(CountEnds):
    alpha: Any
    scale: float = eqx.field(static=True, default=1.0)

    def step(self, state, t):
        size = self.scale * td.step_size(self.alpha, state.steps, state.weights)
        return State(state.weights + size, state.steps + 1)


@pytest.mark.parametrize(
    ("alpha", "total"),
    [(0.5, 1), (td.Harmonic(1, 1), 1 / 2 + 1 / 3), (optax.linear_schedule(1, 0, 4), 1.75)],
)
def test_a_schedule_is_a_field_of_ones_own_learner(alpha, total):
    close(td.fit(SumOfSizes(alpha), stream(steps=2)).weights, total)


def test_sweeping_a_static_field_draws_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = td.sweep(SumOfSizes, {"alpha": [1], "scale": [1, 2]}, stream(steps=2))
    assert [str(each.message) for each in caught] == []
    close(result["weights"][..., 0].values.ravel(), [2, 4])


def test_only_a_subclass_with_its_own_rule_may_hold_an_array_as_a_hyperparameter():
    class Same(td.TD):
        pass

    class ByFeature(td.TD):
        def step(self, state, t):
            return state._replace(weights=state.weights + self.alpha)

    close(td.fit(ByFeature(alpha=np.arange(3.0)), stream(steps=2)).weights, [0, 2, 4])
    for kind in (td.TD, Same):
        with pytest.raises(td.InputError, match="alpha holds several values"):
            td.fit(kind(alpha=np.arange(3.0)), stream())
