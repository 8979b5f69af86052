import pickle

import jax
import numpy as np
import pytest
from helpers import close, stream
from hypothesis import given
from hypothesis import strategies as st

import tdjax as td
from tdjax.learners.wrappers.random_scaling import critical_value

DATA, STATES = stream(steps=200, off_policy=False), np.random.default_rng(1).random((4, 3))


def iterates(learner, read, data=DATA):
    return np.asarray(td.record(learner, data, lambda step: read(learner.estimate(step.state)))[1])


def interval_of(values, kappa):
    k = np.arange(1.0, len(values) + 1)[:, None]
    means = values.astype(float).cumsum(0) / k
    half = kappa * np.sqrt((k**2 * (means - means[-1]) ** 2).sum(0) / len(k) ** 3)
    return means[-1] - half, means[-1] + half


@given(st.integers(0, 250), st.sampled_from([0, 0.5, 1, 3, 40]))
def test_it_is_the_weighted_mean_of_the_iterates(burn_in, power):
    learner = td.AverageTD(0.5, beta=0.1)
    both = td.record(learner, DATA, lambda step: step.state[:2])[1]
    found = td.fit(td.Averaged(learner, burn_in, power), DATA)
    for mean, values in zip((found.weights, found.average_reward), both):
        values = values[min(burn_in, 199) :]
        close(mean, np.average(values, 0, np.arange(1.0, len(values) + 1) ** power))


@pytest.mark.parametrize("learner", [td.LSTD(0.5), td.CenteredTD(0.5, alpha=0.1)], ids=type)
def test_intervals_follow_their_definition(learner, tmp_path):
    averaged = td.Averaged(learner, burn_in=20, intervals=True)
    expected = interval_of(iterates(learner, lambda x: x.value(STATES))[20:], 5.323)
    result = td.sweep(lambda: averaged, {}, DATA)
    rebuilt = td.load(result.sel(seed=0), like=averaged.estimate(averaged.init(3)))
    for estimate in (pickle.loads(pickle.dumps(td.fit(averaged, DATA))), rebuilt):
        close(estimate.interval(STATES, level=0.9), expected)
    close(averaged.estimate(averaged.init(3)).interval(STATES[0]), [-np.inf, np.inf])


def test_the_critical_values_are_the_published_ones():
    assert [critical_value(x) for x in (0.8, 0.9, 0.95, 0.98)] == [3.875, 5.323, 6.747, 8.613]


@pytest.mark.float32
def test_float32_keeps_a_narrow_interval_around_a_large_value():
    rng, ones = np.random.default_rng(0), np.ones((1_000_000, 1), np.float32)
    data = td.Transition(ones, 1000 + rng.normal(size=len(ones)), ones, 0.0)
    learner = td.TD(alpha=0.05)
    low, high = interval_of(iterates(learner, lambda x: x.weights, data)[500:], 6.747)
    found = td.fit(td.Averaged(learner, 500, intervals=True), data).interval([[1]])
    close(found, [low, high], rtol=0, atol=0.03 * (high - low).item())


def test_intervals_cover_the_fixed_point_and_not_the_true_value():
    mdp = td.Garnet(10, 2, 3, 3, discount=0.7).draw(0)
    learner = td.Averaged(td.TD(alpha=td.Harmonic(0.5, 10, 0.6)), burn_in=5000, intervals=True)
    limit, true = mdp.features @ mdp.fixed_point(), mdp.values()

    def covers(values):
        def share(estimate, _):
            low, high = estimate.interval(mdp.features)
            return 1.0 * ((low < values) & (values < high)).mean()

        return share

    metrics = {"limit": covers(limit), "true": covers(true)}
    result = td.sweep(lambda: learner, {}, mdp, seeds=200, steps=50_000, metric=metrics)
    assert 0.91 < result["limit"].mean() < 0.98 and result["true"].mean() < 0.3


def test_around_a_horde_it_averages_each_prediction():
    data = DATA._replace(reward=np.stack([DATA.reward, DATA.features[:, 0]], 1))
    found = td.fit(td.Averaged(td.Horde(td.TD(alpha=0.1)), intervals=True), data).interval(STATES)
    alone = td.fit(td.Averaged(td.TD(alpha=0.1), intervals=True), DATA).interval(STATES)
    close(np.array(found)[..., 0], alone)


def test_bad_input():
    learner = td.TD(alpha=0.1)
    for call, message in {
        lambda: td.Averaged(td.TD): "given the class TD",
        lambda: td.Averaged(learner, burn_in=0.5): "whole number",
        lambda: td.Averaged(learner, power=1, intervals=True): "power=0",
        lambda: td.fit(td.Averaged(learner), DATA).interval(STATES): "intervals=True",
        lambda: td.fit(td.Averaged(learner, intervals=True), DATA).interval(STATES, 95): "level=95",
        lambda: td.fit(td.Averaged(td.ObGD()), stream()): "on-policy",
    }.items():
        with pytest.raises(td.InputError, match=message):
            call()
    traced = jax.jit(lambda power: td.fit(td.Averaged(learner, 0, power, True), DATA))
    assert np.isnan(traced(1.0).interval(STATES)).all()
