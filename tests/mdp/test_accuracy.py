"""The theory of finite MDPs on rare states, on states never reached and on badly scaled features.

Nearly every MDP here has 24 states and 24 features, so that little is compiled.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import tdjax as td
from tdjax.learners.average.base import AverageEstimate

pytestmark = pytest.mark.float32
N = 24
STATES, EYE = np.arange(N), np.eye(N)
REWARDS, UNIFORM = np.sin(STATES), np.full((N, N), 1 / N)


def queue(up):
    """A birth-death chain, and its stationary distribution by detailed balance."""
    up, moves = np.broadcast_to(up, N), np.zeros((N, N))
    np.add.at(moves, (STATES, (STATES + 1).clip(max=N - 1)), up)
    np.add.at(moves, (STATES, (STATES - 1).clip(0)), 1 - up)
    shares = np.cumprod(np.r_[1, up[:-1] / (1 - up[1:])])
    return moves, shares / shares.sum()


def wells(up):
    """A chain that drifts to its nearer end, and almost never crosses the middle."""
    return queue(np.where(STATES < N // 2, up, 1 - up))


def padded(*columns):
    features = np.column_stack(columns)
    return np.pad(features, ((0, 0), (0, N - features.shape[1])))


def values(moves, rewards=REWARDS):
    return np.linalg.solve(EYE - 0.9 * moves, rewards)


def test_one_hot_features_give_the_values_of_the_rarest_states():
    moves, shares = queue(1 / 64)
    assert shares[-1] < 1e-41
    mdp, true = td.FiniteMDP(moves, REWARDS, EYE, 0.9), values(moves)
    for weights in (mdp.fixed_point(0.5), mdp.residual_limit(1.0), mdp.projection(weighted=True)):
        assert weights.dtype == np.float32
        close(weights, true, atol=1e-5)
    second = np.linalg.solve(EYE - 0.81 * moves, REWARDS**2 + 1.8 * REWARDS * (moves @ true))
    close(mdp.moment_fixed_point(0.5).moment_weights, second, atol=1e-4)
    # The flow across each edge balances the rewards of the states above it.
    above = np.cumsum((shares * (REWARDS - shares @ REWARDS))[::-1])[::-1]
    steps = above[1:] / (shares[:-1] / 64)
    close(np.diff(mdp.differential_values()), steps, atol=1e-5)
    close(np.diff(mdp.average_fixed_point(0.5)), steps, atol=1e-5)


def test_rare_states_and_small_units_keep_their_digits_under_jit():
    moves, shares = queue(1 / 8)
    units = np.where(STATES % 2, 1e-6, 1e6)
    mdp = td.FiniteMDP(moves, REWARDS, EYE * units, 0.9)

    def solve(mdp):
        return mdp.fixed_point(0.5), mdp.score(np.zeros(N), "projected_bellman")

    weights, error = jax.jit(solve)(mdp)
    close(weights * units, values(moves), atol=1e-4)
    close(error, np.sqrt(shares @ REWARDS**2), rtol=1e-5)


def test_a_target_that_heads_for_the_states_that_the_behaviour_shuns():
    moves = np.stack([queue(0.999)[0], queue(0.001)[0]], axis=1)
    policies = {"target": [[0.9, 0.1]] * N, "behavior": [[0.05, 0.95]] * N}
    mdp = td.FiniteMDP(moves, REWARDS, EYE, 0.9, **policies)
    close(mdp.fixed_point(0.5), values(0.9 * moves[:, 0] + 0.1 * moves[:, 1]), atol=1e-5)


def test_groups_of_rare_states_are_fitted_by_their_own_shares():
    (moves, shares), group = queue(1 / 64), STATES // 6
    mdp = td.FiniteMDP(moves, REWARDS, padded(np.random.default_rng(0).random((4, 4))[group]), 0.9)
    means = np.bincount(group, shares * values(moves)) / np.bincount(group, shares)
    close(mdp.features @ mdp.projection(weighted=True), means[group], atol=1e-4)


def test_a_rate_and_a_margin_far_below_the_other_eigenvalues():
    moves, shares = queue(1 / 16)
    mdp = td.FiniteMDP(moves, REWARDS, EYE, 0.9)
    # At λ = 1, A is D. Under the average reward, its eigenvalues x have Σ μ/(μ − x) = 0.
    close(mdp.stability(1.0).rate, shares[-1], rtol=1e-5, atol=0)
    margin = float(mdp.average_margin(1.0))
    assert shares[-1] < margin < shares[-2]
    close(np.sum(shares / (shares - margin)), 0, atol=1e-3)
    assert mdp.stability(0.5).converges
    close(mdp.stability(0.5).lspe_radius, 0.45 / 0.55, rtol=1e-5)


def test_the_probability_of_a_rare_state_as_a_gain():
    moves, shares = queue(1 / 8)
    close(td.FiniteMDP(moves, EYE[-1], EYE, 0.9).gain(), shares[-1], rtol=1e-5, atol=0)


def test_a_chain_that_takes_longer_than_any_run_to_cross():
    moves, shares = wells(1 / 64)
    mdp = td.FiniteMDP(moves, STATES < N // 2, EYE, 0.9, start=EYE[0])
    close(mdp.stationary(), shares, rtol=1e-5, atol=0)
    close(jax.jit(td.FiniteMDP.stationary)(mdp), shares, rtol=1e-4, atol=0)
    true = mdp.differential_values()
    close(true[11] - true[12], 0.25 / (shares[11] / 64), rtol=1e-5)
    for method in (mdp.average_fixed_point, mdp.average_margin):
        with pytest.warns(td.TdjaxWarning, match="rounding noise.*extremely rare"):
            method(0.5)


def test_an_episode_that_almost_never_ends():
    moves, shares = queue(1 / 8)
    mdp = td.FiniteMDP(moves, np.ones(N), EYE, 1, terminal=[N - 1])
    climbs = np.cumsum(shares)[:-1] / (shares[:-1] / 8)  # The time to get one state higher.
    lengths = np.r_[np.cumsum(climbs[::-1])[::-1], 0]
    assert lengths[0] > 1e19
    close(mdp.values(), lengths, rtol=1e-5)
    close(jax.jit(td.FiniteMDP.values)(mdp), lengths, rtol=1e-4)


def test_the_variance_of_a_very_long_episode():
    moves = queue(1 / 7)[0]
    moments = td.FiniteMDP(moves, np.ones(N), EYE, 1, terminal=[N - 1]).moments()
    close(moments.variance[0] ** 0.5, moments.mean[0], rtol=1e-5)  # Its length is exponential.


def test_values_that_hang_on_the_last_digit_of_a_probability_are_reported():
    moves, shares = queue(0.3)
    mdp = td.FiniteMDP(moves, REWARDS - shares @ REWARDS, EYE, 1, terminal=[N - 1])
    with pytest.warns(td.TdjaxWarning, match=r"values\(\) may be rounding noise"):
        mdp.values()


def test_a_year_beside_a_constant_is_no_copy_of_it():
    years = 2018.0 + STATES
    mdp = td.FiniteMDP(UNIFORM, STATES, padded(np.ones(N), years), 0.9)
    # A = E[φφᵀ] − γE[φ]E[φ]ᵀ, whose least eigenvalue is nearly its determinant over its trace.
    trace = 0.1 + years.var() + 0.1 * years.mean() ** 2
    close(mdp.stability(0.0).rate, 0.1 * years.var() / trace, rtol=1e-4, atol=0)
    for weights in (mdp.fixed_point(0.5), mdp.projection(), mdp.residual_limit(1.0)):
        close(weights[:2], [9 * STATES.mean() - 2018, 1], rtol=1e-5)


def test_dependent_features_in_unlike_units_get_the_weights_of_least_norm():
    mdp = td.FiniteMDP(UNIFORM, STATES, padded(np.full(N, 1e-8), 1e6 * STATES, 2e6 * STATES), 0.9)
    close(mdp.projection()[:3], [9e8 * STATES.mean(), 2e-7, 4e-7], rtol=1e-5, atol=0)


def test_the_metrics_see_a_feature_in_small_units():
    rewards = STATES - STATES.mean()
    mdp = td.FiniteMDP(UNIFORM, rewards, padded(1e8 * np.cos(STATES), 1e-2 * rewards), 0.9)
    close(mdp.score(np.zeros(N), "projected_bellman"), rewards.std(), rtol=1e-5)
    learner = td.AverageTD(beta=0.1)
    estimate = learner.estimate(learner.init(N))
    close(mdp.score(estimate), 1e4, rtol=1e-4)
    close(jax.jit(td.FiniteMDP.score)(mdp, estimate), 1e4, rtol=1e-4)


def test_the_average_loss_of_an_estimate_with_its_own_values():
    class Shifted(AverageEstimate):
        def value(self, features):
            return features @ self.weights + 7

    mdp = td.FiniteMDP(UNIFORM, STATES, padded(np.ones(N), 2018.0 + STATES), 0.9)
    estimate = Shifted(weights=jnp.asarray(3 * EYE[1]), average_reward=jnp.float32(STATES.mean()))
    for score in (mdp.score, lambda each: jax.jit(td.FiniteMDP.score)(mdp, each)):
        close(score(estimate), (3 - 1) ** 2, rtol=1e-3)


def test_features_that_rounding_has_nearly_merged_are_reported():
    mdp = td.FiniteMDP(UNIFORM, REWARDS, padded(np.ones(N), 3e5 + STATES / 70), 0.9)
    for method in (mdp.fixed_point, mdp.stability, mdp.average_fixed_point):
        with pytest.warns(td.TdjaxWarning, match="nearly dependent.*Enable float64"):
            method(0.5)


def test_a_state_that_is_never_reached_changes_nothing():
    # Two states alternate under ratios of 1. The third stays put under a ratio of 8.
    moves = np.zeros((3, 2, 3))
    moves[0, :, 1] = moves[1, :, 0] = moves[2, 0, 2] = moves[2, 1, 0] = 1
    target, behavior = [[0.5, 0.5]] * 2 + [[1, 0]], [[0.5, 0.5]] * 2 + [[0.125, 0.875]]
    features = [[1, 0], [0, 1], [1e12, 1e12]]
    mdp = td.FiniteMDP(
        moves, [1, 0, 1e12], features, 0.5, target=target, behavior=behavior, start=[1, 0, 0]
    )
    stability = mdp.stability(1.0)
    assert stability.finite_variance
    close(stability.rate, 0.5, rtol=1e-5)
    close(mdp.residual_limit(1.0), [4 / 3, 2 / 3], rtol=1e-5)


def test_derivatives_equal_finite_differences():
    def outputs(x):
        moves = jnp.array([[1 - x, x, 0], [0.3, 0.3, 0.4], [x / 2, 0.5, 0.5 - x / 2]])
        features = jnp.array([[x, 0, 1], [0, 1, 1], [x, 0, 1]])
        mdp = td.FiniteMDP(moves, [1, 0, 3], features, 0.9)
        return jnp.concatenate([mdp.stationary(), mdp.differential_values(), mdp.projection(True)])

    with jax.enable_x64(True):
        both = jax.jit(lambda x: (outputs(x), jax.jacrev(outputs)(x)))
        slope = (both(0.4 + 1e-6)[0] - both(0.4 - 1e-6)[0]) / 2e-6
        close(both(0.4)[1], slope, atol=1e-6)
