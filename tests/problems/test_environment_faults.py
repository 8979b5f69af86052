"""A fault in a user's environment gets an error that names the method."""

import jax.numpy as jnp
import numpy as np
import pytest

import tdjax as td

F = td.features


def counter(**methods):
    defaults = {
        "num_actions": 2,
        "reset": lambda self, key: jnp.zeros(1),
        "step": lambda self, state, action, key: (state + 1, 1.0),
    }
    return type("Mine", (td.Environment,), defaults | methods)()


def stepping(function):
    return {"step": lambda self, state, action, key: function(state)}


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (stepping(lambda s: s), "Mine.step returned no tuple"),
        (stepping(lambda s: (s, 1.0, False, False, {})), "Mine.step returned 5 values"),
        (stepping(lambda s: (s, s)), r"Mine.step .* `reward`, but it has shape \(1,\)"),
        (stepping(lambda s: (s, 1.0, s > 1)), r"Mine.step .* `terminated`, but it has shape"),
        (stepping(lambda s: (s, 1.0, False, {})), "Mine.step .* `truncated`, but it is {}"),
        (stepping(lambda s: (s[0], 1.0)), r"Mine.step returned a state of shape \(\), but Mine.re"),
        (stepping(lambda s: (s, 1.0 if s[0] else 0.0)), "Mine.step uses a JAX array as a Python"),
        ({"reset": lambda self, key: None}, "Mine.reset returned None"),
        ({"reset": lambda self, key: jnp.zeros(2)}, r"Mine.reset .* shape \(2,\), which does not"),
        ({"observe": lambda self, s: s[None]}, r"Mine.observe .* shape \(1, 1\), which does not"),
        (
            {"reset": lambda self, key: jnp.zeros(1, int)} | stepping(lambda s: (s / 2, 1.0)),
            "Mine.step put floats in the state where Mine.reset put int",
        ),
        ({"num_actions": 0}, "Mine.num_actions=0"),
    ],
)
def test_a_wrong_form_is_found_before_anything_runs(methods, message):
    with pytest.raises(td.InputError, match=message):
        td.Control(counter(**methods), F.Tiles(0, 1, 2)).run(td.TD(alpha=0.1), 5)
    with pytest.raises(td.InputError, match=message):
        td.Simulator(counter(**methods), [0.5, 0.5], F.Tiles(0, 1, 2), discount=0.5).sample(5)


def late_nan(state):
    return jnp.where(state >= 1500, np.nan, state)


@pytest.mark.parametrize("kind", ["control", "simulator"])
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            stepping(lambda s: (s + 1, 0 * late_nan(s[0]))),
            r"Mine.step returned a reward that is NaN or infinite at step 1501, .* \[1500.\]",
        ),
        (
            {"observe": lambda self, state: late_nan(state)},
            r"Mine.observe returned the observation \[nan\] at step 1500, for a state from Mine.st",
        ),
    ],
    ids=["reward", "observation"],
)
@pytest.mark.filterwarnings("ignore:Every setting got")
def test_a_late_bad_value_is_an_error_and_not_a_divergence(kind, methods, message):
    environment, tiles = counter(**methods), F.Tiles(0, 1, 2)
    problem = td.Control(environment, tiles, discount=0.5)
    if kind == "simulator":
        problem = td.Simulator(environment, [0.5, 0.5], tiles, discount=0.5)
    with pytest.raises(td.InputError, match=message):
        td.sweep(td.TD, {"alpha": [0.1, 0.2]}, problem, seeds=2, steps=1600)
    fine = td.sweep(td.TD, {"alpha": [0.1, 0.2]}, problem, seeds=2, steps=1499)
    assert not fine["diverged"].any()


def test_a_bad_start_names_reset_and_a_terminal_state_needs_no_features():
    def starts_at(place):
        return counter(reset=lambda self, key: place, **stepping(lambda s: (s + 1, 1.0, s == 2)))

    estimate, _ = td.Control(starts_at(0), F.OneHot(3), "expected").run(td.TD(alpha=0.5), 30)
    assert np.isfinite(estimate.weights).all()
    with pytest.raises(td.InputError, match="Mine.reset returned the observation -1 at step 0"):
        td.Control(starts_at(-1), F.OneHot(3)).run(td.TD(alpha=0.5), 30)


class Fields(td.Environment):
    num_actions: int = 2
    pay: float = 2.0
    size: int = 3

    def reset(self, key):
        return {"key": key, "count": 0}

    def step(self, state, action, key):
        count = state["count"] + 1
        return {"key": key, "count": count}, self.pay, count == self.size

    def observe(self, state):
        return [state["count"]]


def test_fields_may_be_swept_and_one_that_sets_a_shape_is_named():
    class Sized(Fields):
        def reset(self, key):
            return {"key": key, "count": jnp.zeros(self.size, int).sum()}

    def control(pay, kind=Fields):
        return td.Control(kind(pay=pay), F.Polynomial(1, 0))

    result = td.sweep(td.TD, {"alpha": [0.1], "pay": [1.0, 2.0]}, control, episodes=2)
    assert result["return"].values.ravel().tolist() == [3, 6]
    with pytest.raises(td.InputError, match=r"Declare size with equinox.field\(static=True\)"):
        td.sweep(td.TD, {"alpha": [0.1]}, control(1.0, Sized), episodes=2)


def test_a_learner_that_needs_whole_returns_refuses_a_time_limit():
    for problem in (
        td.Control(Fields(), F.Polynomial(1, 0), time_limit=2),
        td.Simulator(Fields(), [1, 0], F.Polynomial(1, 0), discount=1, time_limit=2),
    ):
        with pytest.raises(td.InputError, match="MonteCarlo does not bootstrap"):
            td.sweep(td.MonteCarlo, {}, problem, steps=9)
