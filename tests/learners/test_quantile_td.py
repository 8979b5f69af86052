import jax
import numpy as np
import pytest
from helpers import close, densely, sparse_stream, stream

import tdjax as td


def test_a_step_is_one_of_rlaxs_quantile_regression():
    rlax = pytest.importorskip("rlax")
    data, learner = stream(off_policy=False), td.QuantileTD(5, alpha=0.3)
    data = data._replace(next_features=np.nan_to_num(data.next_features))
    rows, levels = np.random.default_rng(0).normal(size=(5, 3)), (np.arange(5) + 0.5) / 5
    found = td.run(learner, data, learner.init(3)._replace(quantile_weights=rows))

    @jax.jit
    @jax.grad
    def gradient(rows, t):
        here, there = ((rows @ each)[:, None] for each in (t.features, t.next_features))
        return rlax.quantile_q_learning(here, levels, 0, t.reward, t.discount, there, there, 0.0)

    for step in zip(*data):
        rows = rows - 0.3 * gradient(rows, td.Transition(*step))
    close(found.quantile_weights, rows)


def test_it_finds_the_quantiles_of_a_known_return():
    # At γ = ½, with rewards of 0 or 1, the return has random binary digits, so is uniform to 2.
    rewards, ones = np.random.default_rng(0).integers(2, size=200_000), np.ones((200_000, 1))
    learner = td.Averaged(td.QuantileTD(32, alpha=0.01), burn_in=20_000)
    estimate = td.fit(learner, td.Transition(ones, rewards, ones, 0.5))
    close(estimate.quantiles([[1]]), [2 * estimate.levels], atol=0.05)
    close([estimate.value([1]), estimate.std([1]).value], [1, 3**-0.5], atol=0.015)


def test_sparse_features_give_what_dense_ones_do():
    data, learner = sparse_stream(300, off_policy=False), td.QuantileTD(3, alpha=0.13)
    sparse, dense = td.fit(learner, data), td.fit(learner, densely(data))
    close(sparse.quantiles(data.features), dense.quantiles(densely(data).features), atol=1e-12)
    close(sparse.value(data.features), dense.quantiles(data.features).mean(-1), atol=1e-12)


def test_a_traced_ratio_does_not_pass_silently():
    weights = jax.jit(lambda data: td.fit(td.QuantileTD(alpha=0.1), data).weights)(stream())
    assert np.isnan(weights).all()


def test_the_puts_exact_quantiles():
    put = td.AmericanPut(periods=6, chance=0.4)
    boundary, levels = put.optimal_boundary(), [0.05, 0.33, 0.61, 0.95]
    payoffs, shares = [], []
    for rises in np.ndindex((2,) * 6):
        prices = 0.99 * put.up ** np.cumsum([0, *(2 * np.array(rises) - 1)])
        time = np.argmax(prices < np.append(boundary, np.inf))
        payoffs.append(put.discount**time * max(1 - prices[time], 0))
        shares.append(np.where(rises, 0.4, 0.6).prod())
    expected = np.quantile(payoffs, levels, weights=shares, method="inverted_cdf")
    close(put.quantiles([[0.99, 0], [0.5, 3]], boundary, levels), [expected, [0.5] * 4])
