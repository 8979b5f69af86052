"""Traces over sparse features: the lazy form against the dense rule."""

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import close, densely, rows, sparse_stream, trees_close

import tdjax as td

SIZE = 600


@pytest.mark.parametrize(
    "learner",
    [
        td.TD(0.9, alpha=td.Harmonic(0.01, 1000)),
        td.TD(1, alpha=0.001, weighting="error"),
        td.TD(0.8, alpha=0.01, replacing=True),
        td.EmphaticTD(0.7, alpha=1e-4, beta=0.5),
        td.TrueOnlineTD(0.9, alpha=0.01),
    ],
    ids=["TD", "TD(1)", "replacing", "emphatic", "true online"],
)
def test_the_whole_state_equals_that_of_the_dense_rule(learner):
    data = sparse_stream(off_policy=learner.corrects_off_policy)
    data = data._replace(rho=np.broadcast_to(data.rho, 3000))
    halfway = td.run(learner, rows(data, slice(1234)))
    lazy = td.run(learner, rows(data, slice(1234, None)), halfway)
    trees_close(lazy, td.run(learner, densely(data)), rtol=1e-9, atol=1e-11)


@pytest.mark.float32
def test_in_float32_the_error_is_that_of_rounding():
    learner, data = td.TD(0.9, alpha=0.01), sparse_stream(dtype=np.float32)
    with jax.enable_x64(True):
        exact = np.asarray(td.fit(learner, densely(sparse_stream())).weights)
    lazy, dense = (np.abs(td.fit(learner, x).weights - exact).max() for x in (data, densely(data)))
    assert lazy < 20 * dense < 1e-4 * np.abs(exact).max()


def test_a_trace_that_never_decays_loses_nothing_when_the_tables_fill():
    data = sparse_stream(9000, off_policy=False)._replace(discount=1.0, last=False)
    learner = td.TD(1, alpha=1e-5)
    trees_close(td.run(learner, data), td.run(learner, densely(data)), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_weight_is_accurate_however_tiny(dtype):
    """One reward moves the weight of the state k steps before it by α(γλ)ᵏ."""
    steps, path = 60, td.Sparse(np.arange(61)[:, None], SIZE)
    reward = (np.arange(steps) == steps - 1).astype(dtype)
    weights = td.fit(td.TD(0.3, alpha=0.5), td.Transition(path[:-1], reward, path[1:], 1.0)).weights
    close(weights[:steps], 0.5 * 0.3 ** np.arange(steps)[::-1], rtol=100 * np.finfo(dtype).eps)


def test_a_large_error_does_not_wipe_out_a_tiny_weight_that_is_visited_next():
    path, start = td.Sparse(np.arange(4)[:, None], SIZE), np.full(SIZE, 1e-30)
    data = td.Transition(path[:-1], np.array([1e6, 0, 0]), path[1:], 0.9)
    lazy, dense = (td.fit(td.TD(0.9, alpha=0.1), x, weights=start) for x in (data, densely(data)))
    close(lazy.weights, dense.weights, rtol=1e-12)


@pytest.mark.float32
def test_an_outlier_in_an_earlier_episode_changes_nothing():
    data = sparse_stream(500, off_policy=False, dtype=np.float32)
    data = data._replace(reward=data.reward * (np.arange(500) > 9), last=np.arange(500) == 6)
    values = np.where(np.arange(500)[:, None] == 2, 1e8, np.ones((500, 6), np.float32))
    outlier = data._replace(features=td.Sparse(data.features.indices, SIZE, values))
    learner = td.TD(0.9, alpha=0.01)
    close(td.fit(learner, outlier).weights, td.fit(learner, data).weights, rtol=1e-6)


class Corridor(td.Environment):
    num_actions = 2

    def reset(self, key):
        return 0

    def step(self, cell, action, key):
        cell = jax.numpy.maximum(cell + 2 * action - 1, 0)
        return cell, 1.0 * (cell == 30), cell == 30


def test_values_that_only_break_a_tie_decide_as_they_do_on_the_plain_path():
    problem = td.Control(Corridor(), td.features.OneHot(256), epsilon=0.05, discount=0.9)
    options = {"seeds": 4, "episodes": 4, "metric": "length", "curve": [1, 2, 3, 4]}
    fast, plain = (
        td.sweep(td.TD, {"lam": [0.1], "alpha": [0.1]}, problem, path=path, **options)
        for path in ("auto", "plain")
    )
    xr.testing.assert_allclose(fast, plain, rtol=1e-9, atol=0)
    assert 0 < fast["weights"].where(fast["weights"] > 0).min() < 1e-30


def test_a_subclass_with_its_own_step_gets_the_dense_trace():
    class Shrinking(td.TD):
        def step(self, state, t):
            return super().step(state._replace(weights=0.99 * state.weights), t)

    data, learner = sparse_stream(200), Shrinking(0.5, alpha=0.1)
    close(td.fit(learner, data).weights, td.fit(learner, densely(data)).weights, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Every setting got")  # The weights are what is compared.
@pytest.mark.parametrize("lams", [[0, 0.9], [0]])
def test_control_with_tiles_equals_the_plain_path(lams):
    tiles = td.features.Tiles([-1.2, -0.07], [0.5, 0.07], [8, 8], 8)
    car = td.Control(td.MountainCar(), tiles, "expected", time_limit=150)
    # Random initial weights leave no ties, which rounding could break either way.
    options = {"seeds": 3, "steps": 700, "metric": "reward", "weights": jax.random.normal}
    grid = {"lam": lams, "alpha": np.linspace(0.005, 0.03, 6)}
    fast, plain = (td.sweep(td.TD, grid, car, path=path, **options) for path in ("auto", "plain"))
    assert fast.attrs["path"] == "fast"
    xr.testing.assert_allclose(fast, plain, rtol=1e-7, atol=1e-9)


class Clipped(td.TD):
    def estimate(self, state):
        return td.Estimate(state.weights.clip(-0.01, 0.01))


def test_a_subclass_keeps_its_own_estimate():
    data = sparse_stream(500, off_policy=False)
    result = td.sweep(Clipped, {"lam": [0.5], "alpha": [0.1]}, data)
    close(result["weights"].values.ravel(), td.fit(Clipped(0.5, alpha=0.1), densely(data)).weights)
    cliff = td.Control(td.CliffWalking(), td.features.OneHot(128))
    assert cliff.run(Clipped(0.5, alpha=0.1), 100)[0].weights.min() == -0.01


class Momentum(td.TD):
    def step(self, state, transition):
        t = self.terms(transition, state.weights)
        trace = 0.9 * state.trace + t.error(state.weights) * t.features
        return state._replace(weights=state.weights + self.alpha * trace, trace=trace)


class FixedDecay(td.TD):
    def terms(self, transition, weights):
        terms = super().terms(transition, weights)
        return terms._replace(next_decay=0.5 * terms.discount)


class NoCut(td.cuts.TraceCut):
    def __call__(self, lam, rho, target_prob):
        return 0.5 * rho


@pytest.mark.parametrize(
    "learner",
    [Momentum(alpha=0.01), FixedDecay(alpha=0.01), td.TD(alpha=0.01, trace_cut=NoCut())],
    ids=["step", "terms", "cut"],
)
def test_a_users_rule_keeps_its_trace_although_lam_is_0(learner):
    data = sparse_stream(300)
    close(td.fit(learner, data).weights, td.fit(learner, densely(data)).weights)


@pytest.mark.parametrize("kind", [td.TD, td.ImplicitTD])
def test_the_first_step_at_lam_0_uses_the_trace_of_an_earlier_run(kind):
    data = sparse_stream(20, off_policy=False)
    state = td.run(kind(0.9, alpha=0.1), data)
    sparse, dense = (td.run(kind(0, alpha=0.1), each, state) for each in (data, densely(data)))
    close(sparse.weights, dense.weights)
