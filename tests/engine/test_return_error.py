"""The metric "return_error". test_whole_calls.py tries it with the other features of a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, forced_plan, stream
from scipy.signal import lfilter

import tdjax as td
from tdjax.numerics.count import Count

GRID = {"lam": [0.9], "alpha": [0.01]}


def squared_errors(data):
    learner = td.TD(0.9, alpha=0.01)
    values = td.record(learner, data, lambda step: step.before.weights @ step.transition.features)[
        1
    ]
    returns, later = [], 0.0
    for reward, discount, last in zip(*(np.array(x, float)[::-1] for x in data[1::2])):
        returns.append(later := reward + discount * later * (not last))
    return (np.array(values, float) - returns[::-1]) ** 2


def test_the_score_is_the_mean_over_the_run_and_a_curve_holds_bins():
    cue = 1.0 * (np.random.default_rng(0).random(5011) < 0.01)
    features = np.stack([lfilter([1], [1, -k], cue[10:]) for k in (0, 0.5, 0.8, 0.9)], 1)
    data = td.Transition(features[:-1], cue[1:-10], features[1:], np.full(5000, 0.9))
    errors = squared_errors(data._replace(last=np.zeros(5000, bool)))
    options = {"metric": "return_error", "curve": "linear", "points": 10, "binned": True}
    result = td.sweep(td.TD, GRID, data, **options).squeeze()
    close(result["error"], errors.mean())
    close(result["curve"], errors.reshape(10, -1).mean(1))


@pytest.mark.float32
@pytest.mark.parametrize("discount", [0.999, 1])
def test_chunks_that_are_short_beside_the_horizon(discount):
    chain = td.FiniteMDP([[0.5, 0.5], [0.3, 0.7]], [1, -0.2], np.eye(2), discount)
    points = np.arange(1, 8001, 97)
    with forced_plan(1, 5):
        result = td.sweep(td.TD, GRID, chain, steps=8000, metric="return_error", curve=points)
    expected = squared_errors(chain.sample(8000))[points - 1]
    close(np.sqrt(result["curve"].squeeze()), np.sqrt(expected), atol=0.05)


class Counting(td.Problem):
    """Its two signals are 1 and the step's parity, and its ratios turn 2 at some step."""

    off_policy_from: float = np.inf
    num_features = 1

    def stream(self, seed):
        return Counter(0, self.off_policy_from)


class Counter(td.Stream):
    off_policy_from: float

    def take(self, cursor, steps):
        times, ones = cursor + jnp.arange(steps), jnp.ones((steps, 1))
        reward, discount = jnp.stack([times * 0 + 1.0, times % 2], 1), jnp.array([[0.99, 0.5]])
        rho = 1.0 + (times >= self.off_policy_from)
        return cursor + steps, td.Transition(ones, reward, ones, discount, rho)


def test_a_horde_on_a_stream_of_ones_own():
    def horde(lam, alpha):
        return td.Horde(td.TD(lam, alpha=alpha))

    with forced_plan(1, 25):
        result = td.sweep(horde, GRID, Counting(), steps=900, metric="return_error")
    data = Counting().sample(900)
    each = [data._replace(reward=data.reward[:, n], discount=data.discount[:, n]) for n in (0, 1)]
    close(result["error"].squeeze(), [squared_errors(one).mean() for one in each])
    assert not result["diverged"].any()
    with pytest.raises(td.InputError, match="needs on-policy data"):
        td.sweep(horde, GRID, Counting(800.0), steps=900, metric="return_error")
    with pytest.raises(td.InputError, match="TD takes one reward .* last axis of length 2"):
        td.sweep(td.TD, GRID, Counting(), steps=9)


def test_it_can_be_tuned_by_its_gradient():
    def error(alpha):
        options = {"steps": 200, "metric": "return_error"}
        return td.sweep_arrays(td.TD, {"alpha": alpha[None]}, td.RandomWalk(), **options)[
            "error"
        ].sum()

    low, high = (jax.jit(error)(jnp.array(0.1 + x)) for x in (-1e-6, 1e-6))
    close(jax.grad(error)(jnp.array(0.1)), (high - low) / 2e-6, rtol=1e-5)


def test_what_it_cannot_score_is_refused():
    greedy = td.Control(td.CliffWalking(), td.features.OneHot(48), target="greedy")
    for data in (stream(), td.Baird(), td.Rooms(), greedy):
        with pytest.raises(td.InputError, match="needs on-policy data"):
            td.sweep(td.TD, GRID, data, steps=10, metric="return_error")
    with pytest.raises(td.InputError, match="differential values"):
        td.sweep(
            td.AverageTD, {"beta": [1]}, td.AverageBoyanChain(), steps=9, metric="return_error"
        )
    with pytest.raises(td.InputError, match="Did you mean 'return_error'"):
        td.sweep(td.TD, GRID, stream(), metric="returns_error")


def test_the_steps_that_are_left_in_a_very_long_run():
    pairs = [(5, 3), (3, 5), (2**32 - 2, 2**32 + 3), (7, 2**40), (2**40, 7), (0, 2**31 + 5)]
    found = [int(Count.of(done).until(Count.of(length))) for done, length in pairs]
    assert found == [min(max(length - done, 0), 2**31 - 1) for done, length in pairs]
