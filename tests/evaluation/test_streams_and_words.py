"""Evaluating one unbroken stream, and states that hold words beside numbers."""

import numpy as np
import pandas as pd
import pytest
from finite_logs import evaluate
from helpers import close
from scipy.signal import lfilter

import tdjax as td


def readings(seed, steps=2000):
    """A level that keeps 0.8 of itself. It starts at 2, which is worth 2 / (1 − 0.9 · 0.8)."""
    level = lfilter([1], [1, -0.8], np.r_[2, np.random.default_rng(seed).normal(size=steps - 1)])
    times = pd.date_range("2024-01-01", periods=steps, freq="h")
    return pd.DataFrame({"timestamp": times, "level": level})


def test_a_stream_needs_no_flag_and_gives_lstd_by_hand():
    log = readings(0)
    x = np.c_[np.ones(len(log)), log.level]
    weights = np.linalg.solve(x[:-1].T @ (x[:-1] - 0.9 * x[1:]), x[:-1].T @ x[:-1, 1])
    options = {"discount": 0.9, "features": "level", "reward": "level", "lam": 0}
    close(td.evaluate(log[::-1], **options).value, x[0] @ weights)
    close(td.evaluate(log[["level"]], ends="truncated", **options).value, x[0] @ weights)
    with pytest.warns(td.TdjaxWarning, match="one unbroken stream"):
        td.evaluate(log.assign(patient=log.index // 10), **options)


def test_the_interval_of_a_stream_covers_the_truth():
    found = [evaluate(readings(seed), features="level", reward="level") for seed in range(30)]
    low, high = np.transpose([each.interval for each in found])
    assert ((low <= 2 / 0.28) & (high >= 2 / 0.28)).sum() >= 25
    assert (high - low).mean() < 3 * (high + low).std()


def test_a_stream_has_an_interval_under_a_new_policy_too():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"t": range(3000), "new": 1})
    log["x"], log["action"] = rng.integers(2, size=(2, 3000))
    low, high = evaluate(log.assign(reward=rng.normal(log.action)), target_action="new").interval
    assert low < 10 < high < low + 1.5


def test_words_become_indicators_and_predict_after_loading(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"region": rng.choice(["north", "south", "west"], 300)})
    log["load"] = rng.random(300)
    log["reward"] = log.load + log.region.map({"north": 1, "south": 3, "west": -2})
    found = td.evaluate(log, discount=0, features="region,load", lam=0, out=tmp_path)
    assert found.rank == found.features == 4
    estimate = td.load(tmp_path)
    close(estimate.value(log), log.reward)
    close(estimate.value({"load": 0.5, "region": "west"}), [-1.5])
    close(estimate.value([[0, 1, 0, 0.25]]), [3.25])
    with pytest.raises(td.InputError, match="no 'sooth' in 'region'. Did you mean 'south'"):
        estimate.value({"load": 0.5, "region": "sooth"})
    alone = td.evaluate(log.assign(reward=log.reward - log.load), discount=0, features="region")
    close(alone.estimate.value(pd.Series(["west", "north"])), [-2, 1])
