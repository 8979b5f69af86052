import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, forward_view, random_mdp, rows, stream, trees_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tdjax as td


def chain_fit():
    chain = td.VarianceChain()
    return chain.features[:30], chain.moment_fixed_point(0.95, value_columns=[0, 1])


def test_exact_moments_of_known_distributions():
    geometric = td.FiniteMDP([[0.7, 0.3], [0, 1]], [1, 0], np.eye(2), 1, terminal=[1]).moments(4)
    mean, variance, skewness, excess = stats.geom(0.3).stats("mvsk")
    ours = [geometric.mean, geometric.variance, geometric.skewness, geometric.kurtosis]
    close([each[0] for each in ours], [mean, variance, skewness, excess + 3])
    # Fair binary digits, paid on the transition, add up to a uniform return on (0, 2).
    uniform = td.FiniteMDP(np.full((2, 2), 0.5), [[0, 1], [0, 1]], np.eye(2), 0.5).moments(4)
    close(uniform.raw[:, 0], [1, 4 / 3, 2, 16 / 5])
    close(
        [uniform.variance[0], uniform.skewness[0], uniform.kurtosis[0]], [1 / 3, 0, 1.8], atol=1e-12
    )


def test_the_chain_of_figure_two():
    (features, free), true = chain_fit(), td.VarianceChain().moments()
    close(
        [true.mean[0], true.variance[0], true.mean[29], true.variance[29]],
        [-73.125, 359.297, -2.5, 13.125],
        atol=1e-3,
    )
    close(
        [*free.weights, *free.moment_weights],
        [-76.894, 2.468, 0, 6227.886, -375.871, 5.570],
        atol=1e-3,
    )
    close(free.variance(features)[28:], [-16.038, -43.016], atol=1e-3)
    assert np.flatnonzero(free.std(features).clipped).tolist() == [28, 29]
    assert free.std(features).value[29] == 0
    fitted = td.nonnegative_variance(free, features)
    assert fitted.converged and not fitted.std(features).clipped.any()
    close(fitted.moment_weights, [6248.739, -378.100, 5.669], atol=1e-3)
    close(fitted.variance(features)[28:], [23.370, 0], atol=1e-3)


@pytest.mark.float32
def test_the_constrained_fit_in_float32():
    features, free = chain_fit()
    fitted = td.nonnegative_variance(free, features)
    assert fitted.converged and not fitted.std(features).clipped.any()
    close(fitted.moment_weights, [6248.739, -378.100, 5.669], rtol=1e-3)


def test_the_constrained_fit_from_samples_under_jit_and_vmap():
    chain, (features, free) = td.VarianceChain(), chain_fit()

    def constrained(seed):
        estimate = td.fit(td.VarianceLSTD(0.95, value_columns=[0, 1]), chain.sample(300_000, seed))
        fitted = td.nonnegative_variance(estimate, features)
        return fitted.converged, fitted.variance(features), fitted.moment_weights

    converged, variances, weights = jax.jit(jax.vmap(constrained))(np.arange(2))
    assert converged.all() and variances.min() >= -1e-6
    close(weights.mean(0), td.nonnegative_variance(free, features).moment_weights, rtol=0.05)


def test_constraints_that_hold_change_nothing_and_impossible_ones_are_refused():
    features, free = chain_fit()
    close(td.nonnegative_variance(free, features[:10]).moment_weights, free.moment_weights)
    with pytest.warns(td.TdjaxWarning, match="not converged"):
        assert not td.nonnegative_variance(free, features, iterations=1).converged
    odd = td.FiniteMDP(np.full((2, 2), 0.5), [1, 3], [[1, 1], [1, -1]], 0.5)
    estimate = odd.moment_fixed_point(moment_columns=[1])
    with pytest.raises(td.InputError, match="cannot be met"):
        td.nonnegative_variance(estimate, odd.features)
    assert not jax.jit(td.nonnegative_variance)(estimate, odd.features).converged


def test_proposition_fourteen_fails_with_a_constant_and_holds_for_tiles():
    moves, rewards = np.eye(4)[[3, 3, 3, 3]], [0, 0, 1, 0]
    line = td.FiniteMDP(moves, rewards, np.vander(range(4), 2, increasing=True), 1, terminal=[3])
    close(line.moment_projection().variance([1, 0]), -7 / 36)
    for seed in range(5):
        mdp = random_mdp(seed, behavior=None)
        tiled = td.FiniteMDP(mdp.transitions, mdp.rewards, np.eye(2)[[0, 0, 1, 1, 1]], 0.8)
        assert tiled.moment_projection().variance(tiled.features).min() > 0


SIZE = td.Harmonic(0.05, 300)


@pytest.mark.parametrize(
    "learner",
    [
        td.VarianceLSTD(0),
        td.VarianceLSTD(0.8),
        td.VarianceTD(0.5, alpha=SIZE),
        td.VarianceTD(alpha=SIZE, per="episode"),
        td.DirectRegression(),
        td.MonteCarlo(),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_one_hot_features_give_the_exact_moments(learner):
    mdp = random_mdp(width=None, terminal=[4], behavior=None)
    estimate, true = td.fit(learner, mdp.sample(500_000)), mdp.moments()
    close(estimate.value(mdp.features), true.mean, atol=0.02)
    close(estimate.variance(mdp.features), true.variance, atol=0.02)


def test_higher_moments_off_policy():
    mdp = random_mdp(width=None, terminal=[4])
    estimate, true = td.fit(td.MomentLSTD(0.5), mdp.sample(500_000)), mdp.moments(4)
    close(estimate.variance(np.eye(5)), true.variance, atol=0.01)
    close(estimate.skewness(np.eye(5)[:4]), true.skewness[:4], atol=0.03)
    close(estimate.kurtosis(np.eye(5)[:4]), true.kurtosis[:4], atol=0.1)
    close(mdp.moment_fixed_point(0.5, order=4).moment(np.eye(5), 4), true.raw[3])


def papers_weights(data, lam, value_columns, moment_columns):
    """Equation 13 of Tamar et al. (2016) with traces, in two passes over the episodes."""
    starts = np.flatnonzero(((data.discount == 0) | data.last)[:-1]) + 1
    episodes = np.split(np.arange(len(data.reward)), starts)
    phi, r, gamma = data.features, data.reward, data.discount
    next_phi = np.nan_to_num(data.next_features)

    def mean(columns, power, term):
        total = 0
        for episode in episodes:
            for t in episode:
                ages = range(t - episode[0] + 1)
                z = sum((lam * 0.9**power) ** age * phi[t - age, columns] for age in ages)
                total = total + np.multiply.outer(z, term(t))
        return total / len(episodes)

    j, m = value_columns, moment_columns
    a_n = mean(j, 1, lambda t: phi[t, j] - gamma[t] * next_phi[t, j])
    b_n = mean(j, 1, lambda t: r[t])
    w_j = np.linalg.solve(a_n, b_n)
    c_n = mean(m, 2, lambda t: phi[t, m] - gamma[t] ** 2 * next_phi[t, m])
    d_n = mean(m, 2, lambda t: r[t] * (r[t] + 2 * gamma[t] * next_phi[t, j] @ w_j))
    return w_j, np.linalg.solve(c_n, d_n)


@pytest.mark.parametrize("lam", [0, 0.7])
@pytest.mark.parametrize("form", ["blocks", "steps", "sparse", "order 3"])
def test_variance_lstd_solves_the_papers_sums(form, lam):
    data = given_data = stream(steps=1100, width=4, off_policy=False)
    if form == "sparse":
        indices = np.random.default_rng(0).integers(4, size=(2, 1100, 2))
        here, there = np.eye(4)[indices].sum(2)
        data = data._replace(features=here, next_features=there)
        here, there = (td.Sparse(each, 4) for each in indices)
        given_data = data._replace(features=here, next_features=there)
    j, m, order = [0, 1], [1, 2, 3], 3 if form == "order 3" else 2
    learner = td.VarianceLSTD(lam, value_columns=j, moment_columns=m, order=order)
    if form == "steps":
        state, _ = jax.lax.scan(lambda s, t: (learner.step(s, t), None), learner.init(4), data)
        estimate = learner.estimate(state)
    else:
        estimate = td.fit(learner, given_data)
    w_j, w_m = papers_weights(data, lam, j, m)
    close(estimate.weights, [*w_j, 0, 0], rtol=1e-9)
    close(estimate.moment_weights, [0, *w_m], rtol=1e-9)
    assert len(estimate.higher_weights) == order - 2


def test_different_features_reach_their_projected_limits():
    mdp, columns = (
        random_mdp(terminal=[4], behavior=None),
        {"value_columns": [0, 1], "moment_columns": [1, 2]},
    )
    data, fixed = mdp.sample(500_000), mdp.moment_fixed_point(0.5, **columns)
    for learner, limit in (
        (td.VarianceLSTD(0.5, **columns), fixed),
        (td.VarianceTD(0.5, alpha=SIZE, **columns), fixed),
        (td.DirectRegression(**columns), mdp.moment_projection(**columns)),
    ):
        estimate = td.fit(learner, data)
        close(
            [estimate.weights, estimate.moment_weights],
            [limit.weights, limit.moment_weights],
            rtol=0.02,
        )


def test_per_episode_td_waits_for_the_end():
    data = td.Transition(np.ones((3, 1)), [1, 2, 5], np.ones((3, 1)), [1, 0, 1])
    estimate = td.fit(td.VarianceTD(alpha=td.Harmonic(1, 1), beta=0.1, per="episode"), data)
    close([estimate.weights, estimate.moment_weights], [[1.5], [0.5]])


def test_regression_and_monte_carlo_across_blocks_equal_numpy():
    data = stream(steps=5000, off_policy=False)._replace(last=np.zeros(5000, bool))
    returns, ends = forward_view(data, lam=1)[1], np.flatnonzero(data.discount == 0)
    for learner, used in (
        (td.DirectRegression(), np.arange(ends[-1] + 1)),
        (td.MonteCarlo(), np.append(0, ends[:-1] + 1)),
    ):
        expected = np.linalg.lstsq(data.features[used], np.stack([returns, returns**2], 1)[used])[0]
        estimate = td.fit(learner, data)
        close([estimate.weights, estimate.moment_weights], expected.T)


@given(st.integers(0, 99), st.floats(0, 1), st.sampled_from([0, 2.0]), st.sampled_from([40, 2500]))
def test_batch_lstd_equals_a_dense_least_norm_solve(seed, lam, ridge, steps):
    data, mix = stream(seed, steps), np.array([[1, 0, 0, 0, 2], [0, 1, 0, 0, 1], [0, 0, 30, 0, 0]])
    data = data._replace(features=data.features @ mix, next_features=data.next_features @ mix)
    psi, g = forward_view(data, lam)
    estimate = td.fit(td.BatchLSTD(lam, ridge=ridge), data)
    expected = np.linalg.lstsq(
        data.features.T @ psi + ridge * np.eye(5), data.features.T @ g, 1e-12
    )[0]
    close(estimate.weights, expected, rtol=1e-6, atol=1e-9)
    assert estimate.rank == (5 if ridge else 3) and 1 <= estimate.condition < 1e9


@pytest.mark.parametrize(
    "learner",
    [td.VarianceLSTD(0.7), td.DirectRegression(), td.TD(0.7, alpha=0.01)],
    ids=str.split("LSTD regression TD"),
)
def test_sparse_features_equal_dense_ones(learner):
    indices = np.random.default_rng(0).integers(-1, 6, (2, 300, 2))
    here, there = (td.Sparse(each, 8) for each in indices)
    data = stream(steps=300, off_policy=False)._replace(
        features=here, next_features=there, last=False
    )
    dense = td.fit(learner, data._replace(features=here.dense(), next_features=there.dense()))
    trees_close(td.fit(learner, data), dense, rtol=1e-9, atol=1e-12)
    close(td.sweep(lambda: learner, {}, data)["weights"][0], dense.weights, atol=1e-10)
    close(dense.value(here), here.dense() @ dense.weights)
    assert not dense.weights[6:].any()


@pytest.mark.float32
@pytest.mark.parametrize("discount", [0, 0.9, 0.99])
def test_large_rewards_in_float32_warn_and_centred_ones_are_right(discount):
    noise, ones = np.random.default_rng(0).normal(size=20_000), np.ones((20_000, 1))
    for learner in (td.VarianceLSTD(0.5), td.VarianceTD(alpha=0.1)):
        with pytest.warns(td.TdjaxWarning, match="rounding error. Enable float64"):
            td.fit(learner, td.Transition(ones, 1000 + noise, ones, discount)).std([1])
    centred = td.fit(td.VarianceLSTD(), td.Transition(ones, noise, ones, discount))
    close(centred.variance([1]), 1 / (1 - discount**2), rtol=0.03)
    with jax.enable_x64(True):
        double = td.fit(td.VarianceLSTD(), td.Transition(ones, 1000 + noise, ones, discount))
        close(double.variance([1]), 1 / (1 - discount**2), rtol=0.03)


def test_unusable_data_is_refused():
    endless = stream(episodic=False, off_policy=False)
    for message, use in {
        r"use MomentLSTD\(order=2\)": lambda: td.fit(td.VarianceLSTD(), stream()),
        "VarianceTD learns on-policy": lambda: td.fit(td.VarianceTD(alpha=0.1), stream()),
        "cut off": lambda: td.fit(td.MonteCarlo(), stream(off_policy=False)),
        "only at a termination": lambda: td.fit(td.DirectRegression(), endless),
        "only at an episode's end": lambda: td.fit(td.VarianceTD(alpha=1, per="episode"), endless),
        "never terminates": td.FiniteMDP(np.eye(2), [1, 0], np.eye(2), 1, terminal=[1]).moments,
        "only 3 features": lambda: td.fit(td.VarianceLSTD(value_columns=[3]), endless),
        "up to order 2": lambda: td.fit(td.VarianceLSTD(), endless).skewness(np.ones(3)),
    }.items():
        with pytest.raises(td.InputError, match=message):
            use()
    assert jnp.isnan(jax.jit(td.fit)(td.VarianceLSTD(), rows(stream(), slice(9))).weights).all()


def test_put_moments_equal_a_sum_over_all_paths():
    put = td.AmericanPut(periods=8, chance=0.4)
    boundary, outcomes = put.optimal_boundary(), []
    for path in itertools.product([1, -1], repeat=7):
        prices = 0.97 * 1.05 ** np.cumsum([0, *path])
        stop = np.argmax(prices < np.append(boundary[1:], np.inf))
        outcomes.append(
            (0.4 ** path.count(1) * 0.6 ** path.count(-1), 0.98**stop * max(0, 1 - prices[stop]))
        )
    chance, payoff = np.transpose(outcomes)
    mean = chance @ payoff
    close(put.moments([0.97, 1], boundary), [mean, chance @ (payoff - mean) ** 2])
    assert all(put.moments([0.97, 1], boundary + shift)[0] < mean for shift in (-0.05, 0.05))


def test_lspi_equals_value_iteration_with_sparse_one_hot_features():
    rng = np.random.default_rng(0)
    following, rewards, values = rng.integers(6, size=(6, 3)), rng.random((6, 3)), np.zeros((6, 3))
    for _ in range(300):
        values = rewards + 0.9 * values.max(1)[following]
    (states, actions), sparse = np.divmod(np.arange(18), 3), td.features.OneHot(6).sparse
    policy = td.lspi(
        td.Transition(sparse(states), rewards.ravel(), sparse(following.ravel()), 0.9), actions, 3
    )
    assert policy.converged
    close(policy.values(np.eye(6)), values)
