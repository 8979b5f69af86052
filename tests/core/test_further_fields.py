"""Further fields of a transition reach the learner from every source, or there is an error."""

import collections
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, stream

import tdjax as td

State = collections.namedtuple("State", "weights")


class SumsBonus(td.Learner):
    def init(self, num_features, *, weights=None, dtype=None):
        return State(jnp.zeros(num_features, dtype))

    def step(self, state, t):
        return State(state.weights.at[0].add(1e-3 * jnp.sum(getattr(t, "bonus", 0.0))))


def total(learner, data, **options):
    return 1e3 * td.sweep(lambda: learner, {}, data, **options)["weights"].values.ravel()[0]


@pytest.mark.parametrize("bonus", [2.0, np.arange(40), np.ones((40, 2, 3))], ids=np.ndim)
def test_from_a_stack(bonus):
    data, expected = (
        stream().with_fields(bonus=bonus),
        np.sum(bonus) * (1 if np.ndim(bonus) else 40),
    )
    close(1e3 * td.fit(SumsBonus(), data).weights[0], expected)
    close(1e3 * jax.jit(td.fit)(SumsBonus(), data).weights[0], expected)
    close(total(SumsBonus(), data), expected)


def test_from_a_named_tuple_of_ones_own():
    own = collections.namedtuple("Own", [*td.Transition._fields, "bonus"])
    close(1e3 * td.fit(SumsBonus(), own(*stream(), bonus=1)).weights[0], 40)


class Counting(td.Stream):
    def take(self, cursor, steps):
        ones = jnp.ones((steps, 1))
        numbers = cursor + 1 + jnp.arange(steps)
        return cursor + steps, td.Transition(ones, 1.0, ones, 0.9).with_fields(bonus=numbers)


class Counts(td.Problem):
    num_features = 1

    def stream(self, seed):
        return Counting(0)


class Cliff(td.CliffWalking):
    def further_fields(self, state, action, next_state):
        return {"bonus": action}


def test_from_a_stream():
    close(total(SumsBonus(), Counts(), steps=100), 5050)
    assert Counts().sample(3).bonus.tolist() == [1, 2, 3]


def test_from_an_environment():
    cells = td.features.OneHot(48)
    always_left = td.Simulator(Cliff(), lambda cell: 3, cells, discount=0.9)
    close(total(SumsBonus(), always_left, steps=10), 30)
    assert always_left.sample(2)._fields[6:] == ("bonus",)
    control = td.Control(Cliff(), cells, epsilon=1)
    actions = {"action": lambda step: step.transition.features.indices[0] // 48}
    options = {"steps": 20, "curve": range(1, 21), "metric": "reward", "record": actions}
    result = td.sweep(SumsBonus, {}, control, **options)
    close(1e3 * result["weights"][0, 0], result["action"].sum())


def test_the_emphatic_learners_read_interest():
    data = stream()
    for learner in (td.EmphaticTD(0.5, alpha=0.01), td.EmphaticLSTD(0.5)):
        assert not td.fit(learner, data.with_fields(interest=0.0)).weights.any()
    doubled = td.fit(td.EmphaticTD(0.5, alpha=0.005), data.with_fields(interest=2))
    close(doubled.weights, td.fit(td.EmphaticTD(0.5, alpha=0.01), data).weights)
    with pytest.raises(td.InputError, match="interest cannot be negative"):
        td.fit(td.EmphaticTD(alpha=0.01), data.with_fields(interest=-1.0))


class PassOn(SumsBonus):
    inner: Any

    def step(self, state, t):
        return self.inner.step(state, t._replace(reward=0.0))


class Rebuilds(PassOn):
    def step(self, state, t):
        return self.inner.step(state, td.Transition(*t[:6]))


class UsesItUp(PassOn):
    def step(self, state, t):
        return self.inner.step(State(state.weights + t.bonus), td.Transition(*t[:6]))


def test_a_wrapper_that_loses_a_field_is_refused():
    data = stream().with_fields(bonus=1.0)
    close(1e3 * td.fit(PassOn(SumsBonus()), data).weights[0], 40)
    close(td.fit(UsesItUp(SumsBonus()), data).weights, 40)
    for learner in (Rebuilds(SumsBonus()), PassOn(Rebuilds(SumsBonus()))):
        with pytest.raises(td.InputError, match=r"Rebuilds\.step gives SumsBonus .* 'bonus'"):
            td.fit(learner, data)


def test_every_transition_is_a_transition():
    first, second = stream().with_fields(a=1, b=2), stream().with_fields(b=2).with_fields(a=1)
    assert type(first) is type(second) is type(pickle.loads(pickle.dumps(first)))
    assert isinstance(first, td.Transition) and len(td.Transition._fields) == 6
    assert td.ActionTransition(*stream()).with_fields(a=1).target_prob == 1
    assert isinstance(td.ActionTransition(*stream()), td.Transition)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"bonus": np.ones(7)}, r"Give bonus the shape \(40,\)"),
        ({"bonus": np.full(40, np.nan)}, "bonus is nan at row 0"),
        ({"bonus": ["a"] * 40}, "array of numbers"),
        ({"_bonus": 1}, "cannot have a field called"),
    ],
)
def test_a_bad_field_is_refused(fields, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(SumsBonus(), stream().with_fields(**fields))
