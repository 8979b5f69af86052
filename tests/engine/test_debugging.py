"""Finding where a run went wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdjax as td


class Normalised(td.Learner):
    def init(self, num_features, *, weights=None, dtype=None):
        return td.Estimate(jnp.zeros(num_features, dtype))

    def step(self, state, t):
        return td.Estimate(state.weights + t.reward * t.features / (t.features @ t.features))


def with_a_zero_at(row, steps=1000):
    features = np.where(np.arange(steps)[:, None] == row, 0.0, np.ones(2))
    return td.Transition(features, 1.0, features, 0.9)


@pytest.mark.parametrize("row", [0, 617, 999])
def test_the_warning_names_the_step_and_the_field(row):
    where = rf"state\.weights stopped being finite at step {row + 1:,} \(row {row} of"
    with pytest.warns(td.TdjaxWarning, match=where):
        td.fit(Normalised(), with_a_zero_at(row))


@pytest.mark.parametrize("size", [3, 600], ids=["dense", "lazy"])
def test_the_step_of_an_overflow_is_that_of_the_closed_form(size):
    # The weight is 1 − (−2)ⁿ, whose square overflows once n reaches 512.
    same = td.Sparse(np.zeros((1000, 1), int), size)
    with pytest.warns(td.TdjaxWarning, match="at step 51[23] "):
        td.fit(td.TD(0.5, alpha=3), td.Transition(same, 1.0, same, 0.0))


def test_debug_nans_raises_as_it_does_for_scan():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        td.fit(Normalised(), with_a_zero_at(1, steps=3))


def test_control_names_the_step_and_the_field_too():
    cliff, learner = td.Control(td.CliffWalking(), td.features.OneHot(48)), td.TD(0.9, alpha=1e200)
    with pytest.warns(td.TdjaxWarning, match=r"state\.weights stopped being finite") as caught:
        cliff.run(learner, 100)
    record = {"finite": lambda step: jnp.isfinite(step.state.weights).all()}
    options = {"steps": 100, "metric": "reward", "curve": range(1, 101), "record": record}
    first = int(td.sweep(lambda: learner, {}, cliff, **options)["finite"][0].argmin("step")) + 1
    assert f"at step {first}." in str(caught[0].message)


class RareJackpots(td.Stream):
    def take(self, cursor, steps):
        ones, numbers = jnp.ones((steps, 1)), cursor + 1 + jnp.arange(steps)
        reward = jnp.where(numbers % 500 == 0, 1e9, 1.0)
        return cursor + steps, td.Transition(ones, reward, ones, 0.5)


class Lottery(td.Problem):
    num_features = 1

    def stream(self, seed):
        return RareJackpots(0)


def test_a_problem_of_ones_own_flags_huge_weights_by_all_its_rewards():
    # Each step multiplies the error by 1 − α/2, so α = 4.1 diverges, but stays finite.
    result = td.sweep(td.TD, {"alpha": [0.5, 4.1]}, Lottery(), steps=1000)
    assert result["diverged"].values.ravel().tolist() == [False, True]
    assert 1e8 < abs(result["weights"]).min() < abs(result["weights"]).max() < 1e30


def test_the_step_is_found_inside_a_block_of_products():
    reward = np.where(np.arange(3000) == 1500, 1e308, 1.0)
    data = td.Transition(np.full((3000, 1), 10.0), reward, np.ones((3000, 1)), 0.5)
    with pytest.warns(td.TdjaxWarning, match=r"vector stopped being finite at step 1,501 "):
        td.run(td.BatchLSTD(), data)
