"""Each prediction of a Horde must learn what its learner learns alone."""

from unittest import mock

import jax
import numpy as np
import pytest
from helpers import close, rows, sparse_stream, stream, trees_close
from hypothesis import given, settings
from hypothesis import strategies as st

import tdjax as td
from tdjax.engine.execute import prepared

REWARDS = np.random.default_rng(1).normal(size=(400, 5))
HORIZONS = np.array([1, 0.5, 1, 0.5, 1])


def with_columns(data, discounts=HORIZONS):
    count = len(data.reward)
    return data._replace(reward=REWARDS[:count], discount=data.discount[:, None] * discounts)


def column(data, prediction):
    names = [name for name in ("reward", "discount", "rho") if np.ndim(getattr(data, name)) == 2]
    return data._replace(**{name: getattr(data, name)[:, prediction] for name in names})


def alone(learner, data, **options):
    return np.array([td.fit(learner, column(data, n), **options).weights for n in range(5)])


@pytest.mark.parametrize(
    "learner",
    [td.LSTD(0.5), td.MonteCarlo(), td.EmphaticTD(0.5, alpha=0.02), td.QuantileTD(3, alpha=0.1)],
    ids=lambda learner: type(learner).__name__,
)
def test_each_prediction_learns_what_it_would_alone(learner):
    data = with_columns(stream(off_policy=learner.corrects_off_policy))
    data = data._replace(last=data.last & (not learner.waits_for))
    estimate, states = td.fit(td.Horde(learner), data), data.features[:4]
    close(estimate.weights, alone(learner, data), atol=1e-10)
    close(estimate.value(states), states @ estimate.weights.T, atol=1e-12)
    trees_close(estimate[-1], td.fit(learner, column(data, 4)), atol=1e-9)
    if isinstance(learner, td.QuantileTD):
        close(estimate.quantiles(states)[:, 1], estimate[1].quantiles(states))


@settings(max_examples=4)
@given(*[st.lists(st.sampled_from([0, 0.5, 1]), min_size=5, max_size=5)] * 2)
def test_a_run_goes_on_where_other_predictions_agree(early, late):
    learner, data = td.TD(0.8, alpha=0.05), stream()
    data = with_columns(data, np.repeat([early, late], 20, 0))
    data = data._replace(rho=np.where(np.arange(5) == 2, 1, data.rho[:, None]))
    state = td.run(td.Horde(learner), rows(data, slice(20)))
    state = jax.jit(td.Horde(learner).step)(state, rows(data, 20)) if early[0] else state
    state = td.run(td.Horde(learner), rows(data, slice(20 + bool(early[0]), None)), state)
    close(state.weights, alone(learner, data), atol=1e-12)
    close(state.trace[3], td.run(learner, column(data, 3)).trace)


@pytest.mark.parametrize(
    ("discount", "matrices"),
    [(0.9, 1), (np.full((40, 5), 0.9), 1), (0.9 * HORIZONS, 2), ([[0, 0.2, 0.4, 0.6, 0.8]], 5)],
)
def test_a_matrix_is_stored_once_for_each_discount(discount, matrices):
    data = stream(episodic=False)._replace(reward=REWARDS[:40], discount=discount)
    state = jax.eval_shape(lambda: td.run(td.Horde(td.BatchLSTD(0.5)), data))
    assert state.stored.orders[0].system.matrix.size == 9 * matrices


def test_a_state_and_an_estimate_load_from_a_fresh_like(tmp_path):
    horde, data = td.Horde(td.TD(0.5, alpha=0.1)), with_columns(stream())
    state, fresh = td.run(horde, rows(data, slice(20))), horde.init(3)
    td.save([state, horde.estimate(state)], tmp_path / "both.nc")
    loaded, estimate = td.load(tmp_path / "both.nc", like=[fresh, horde.estimate(fresh)])
    close(estimate.weights, state.weights)
    close(td.fit(horde, rows(data, slice(20, None)), loaded).weights, alone(horde.learner, data))


def test_vmap_grad_and_a_warm_start_for_each():
    data, starts = with_columns(stream()), REWARDS[:3].T

    def weights(alpha, data):
        return td.run(td.Horde(td.TD(0.5, alpha=alpha)), data, weights=starts).weights

    found = jax.jit(jax.vmap(weights, (0, None)))(np.array([0.1, 0.05]), data)
    one = jax.value_and_grad(
        lambda alpha: td.run(td.TD(0.5, alpha=alpha), column(data, 3), weights=starts[3]).weights[0]
    )(0.05)
    close([found[1, 3, 0], jax.grad(lambda alpha: weights(alpha, data)[3, 0])(0.05)], one)


def test_a_sweep_scores_and_flags_each_prediction(tmp_path):
    data = with_columns(stream(steps=400, episodic=False, off_policy=False), [1, 0, 1, 0, 1])
    # Only the predictions that bootstrap meet the huge next features, and diverge.
    data = data._replace(next_features=3 * data.next_features)
    grid, options = {"alpha": [1e-4, 0.2]}, {"metric": "return_error", "curve": [100, 400]}

    def make(alpha):
        return td.Horde(td.TD(0.5, alpha=alpha))

    result = td.sweep(make, grid, data, **options)
    assert result["weights"].dims == ("alpha", "seed", "prediction", "feature")
    assert result["curve"].dims == ("alpha", "seed", "step", "prediction")
    assert result["diverged"].values[:, 0].tolist() == [[False] * 5, [True, False] * 2 + [True]]
    for n in (0, 1):
        one = td.sweep(lambda alpha: td.TD(0.5, alpha=alpha), grid, column(data, n), **options)
        for name in ("error", "curve", "weights"):
            close(result[name].sel(prediction=n), one[name])
    close(td.sweep(make, grid, data, path="plain", **options)["error"], result["error"])
    close(td.sweep_arrays(make, grid, data, **options)["error"], result["error"])

    halves = [td.sweep(make, {"alpha": [alpha]}, data, **options) for alpha in grid["alpha"]]
    td.save(td.combine(*halves), tmp_path / "result.nc")
    result = td.load(tmp_path / "result.nc")
    assert td.best(result) == {"alpha": 1e-4}
    close(td.table(result)["error"], result["error"][0].mean())
    assert td.plot.curves(result).lines and "the mean over them" in str(td.summary(result))
    with pytest.warns(td.TdjaxWarning, match="the predictions that they hold"):
        td.summary({"all": result, "one": result.sel(prediction=1)})
    like = make(0).estimate(make(0).init(3))
    close(td.load(result.sel(alpha=1e-4, seed=0), like=like).weights, result["weights"][0, 0])


@pytest.mark.float32
def test_each_signal_and_discount_reaches_its_exact_fixed_point():
    mdp = td.Garnet(10, 2, 3, 4).draw(seed=0)
    data, discounts = mdp.sample(50_000), np.tile([0.0, 0.5, 0.9], 2)
    rewards = np.repeat(np.stack([data.reward, data.features[:, 0]], 1), 3, 1)
    estimate = td.fit(
        td.Horde(td.BatchLSTD(0.5)), data._replace(reward=rewards, discount=discounts)
    )
    chain = np.einsum("sa,sat->st", mdp.target, mdp.transitions)
    weighted = np.transpose(mdp.features) * np.linalg.matrix_power(chain, 1000)[0]
    signals = np.repeat([mdp.rewards.ravel(), mdp.features[:, 0]], 3, 0)
    for signal, discount, weights in zip(signals, discounts, estimate.weights, strict=True):
        traces = weighted @ np.linalg.inv(np.eye(10) - 0.5 * discount * chain)
        matrix = traces @ (np.eye(10) - discount * chain) @ mdp.features
        exact = np.linalg.solve(matrix, traces @ signal)
        close(mdp.features @ weights, mdp.features @ exact, rtol=0.03, atol=0.01)


def test_products_of_matrices_in_a_sweep():
    data, learner = with_columns(stream(steps=400)), td.BatchLSTD(0.5)
    with mock.patch.object(prepared, "FEWEST_FOR_PRODUCTS", 1):
        result = td.sweep(lambda: td.Horde(learner), {}, data)
    close(result["weights"][0], alone(learner, data))


@pytest.mark.parametrize("lam", [0, 0.9])
def test_sparse_features_keep_their_shortcuts(lam):
    data = with_columns(sparse_stream(400, off_policy=False))._replace(rho=np.ones(400))
    learner = td.TD(lam, alpha=0.05)
    record = {"trace": lambda step: step.state.trace}
    fast, plain = (
        td.sweep(
            lambda: td.Horde(learner),
            {},
            data,
            metric="return_error",
            path=path,
            curve=[9],
            record=record,
        )
        for path in ("auto", "plain")
    )
    assert fast.attrs["fallback"] == ""
    for name in ("error", "weights", "trace"):
        close(fast[name], plain[name], atol=1e-12)
    half = td.run(td.Horde(learner), rows(data, slice(200)))
    whole = td.fit(td.Horde(learner), rows(data, slice(200, None)), half)
    close(whole.weights, alone(learner, data), atol=1e-12)


class Nexting(td.Learner):
    """A wrapper that makes the signals itself: each feature's next value."""

    horde: td.Horde

    def init(self, num_features):
        return self.horde.init(num_features)

    def step(self, state, t):
        return self.horde.step(state, t._replace(reward=t.next_features))

    def estimate(self, state):
        return self.horde.estimate(state)


def test_a_wrapper_may_make_the_signals():
    mdp, horde = td.Garnet(6, 2, 2, 3).draw(0), td.Horde(td.TD(0.5, alpha=0.1))
    total = {"metric": lambda estimate, _: estimate.weights.sum(), "steps": 50}
    result, data = td.sweep(lambda: Nexting(horde), {}, mdp, **total), mdp.sample(50)
    close(result["weights"][0], td.fit(horde, data._replace(reward=data.next_features)).weights)
    assert result["error"].dims == ("seed",)


class Shortening(td.Horde):
    def step(self, state, t):
        return super().step(state, t._replace(discount=t.discount * HORIZONS))


def test_a_subclass_may_change_the_discounts_and_a_state_has_its_learners_fields():
    learner, data = td.Averaged(td.TD(0.5, alpha=0.1)), stream()
    state = td.run(Shortening(learner), with_columns(data, np.ones(5)))
    close(state.inner.weights, alone(learner.learner, with_columns(data)))


def test_shapes_that_do_not_fit_are_named():
    learner, data = td.TD(alpha=0.1), with_columns(stream(episodic=False))
    horde, spoilt = td.Horde(learner), REWARDS[:40].copy()
    spoilt[7, 3] = np.nan
    for fields, message in [
        ({"reward": data.reward.T}, r"reward has shape \(5, 40\), but axis 0 .* \(40, 5\)"),
        ({"reward": data.reward[1:, 0]}, r"reward has shape \(39,\)"),
        ({"rho": np.ones((40, 4))}, "rho has 4 columns on its last axis, but reward has 5"),
        ({"discount": [0.5, 0.9]}, r"discount has shape \(2,\)"),
        ({"reward": spoilt}, "reward is nan at row 7, column 3"),
        ({"discount": [0, 0, 2, 0, 0]}, "discount is 2 at row 0, column 2"),
        ({"reward": np.ones((40, 40)), "discount": np.linspace(0, 1, 40)}, "as many steps as"),
    ]:
        with pytest.raises(td.InputError, match=message):
            td.fit(horde, data._replace(**fields))
    fewer = data._replace(reward=data.reward[:, :2], discount=0.9)
    for call, message in {
        lambda: td.fit(learner, data): "reward has shape .* td.Horde",
        lambda: td.sweep(lambda: learner, {}, data): "td.Horde",
        lambda: td.fit(horde, fewer, td.run(horde, data)): "holds 5 prediction.* 2 columns",
        lambda: td.Horde(horde): "many predictions already",
        lambda: td.sweep(lambda: horde, {}, td.RandomWalk(), steps=5): "td.Horde",
    }.items():
        with pytest.raises(td.InputError, match=message):
            call()
