"""Intervals, paired tests and rankings, against SciPy and by simulation."""

import numpy as np
import pytest
from helpers import close
from scipy import stats
from written_results import over, result

import tdjax as td
from tdjax.results.statistics import holm, interval
from tdjax.results.winners import rankings_of


def test_with_choose_on_the_interval_holds_the_true_mean_from_five_seeds():
    grid = {"lam": [0, 0.3, 0.6, 0.8, 0.9, 1], "alpha": np.geomspace(0.01, 0.5, 16)}
    full = td.sweep(td.TD, grid, td.RandomWalk(), seeds=1000, steps=200).drop_vars("weights")
    truth, random = full["error"].mean("seed").to_series(), np.random.default_rng(0)
    samples = [full.isel(seed=random.choice(1000, 10, replace=False)) for _ in range(600)]

    def coverage(samples, choose_on):
        winners = [rankings_of(x, choose_on=choose_on)[0].winners["TD"] for x in samples]
        return np.mean([x.low <= truth[tuple(x.setting.values())] <= x.high for x in winners])

    assert 0.9 <= coverage(samples, 5) <= 0.97
    assert coverage([sample.isel(seed=slice(5)) for sample in samples[:200]], 0) < 0.9


def test_the_intervals_are_scipys():
    values = np.random.default_rng(0).lognormal(size=(3, 30))
    values[1, 12:], values[2, 5:] = np.nan, np.nan
    for row, of_mean, of_median in zip(values, interval(values).T, interval(values, "median").T):
        row = row[~np.isnan(row)]
        close(of_mean, stats.ttest_1samp(row, 0).confidence_interval())
        np.testing.assert_allclose(of_median, stats.quantile_test(row).confidence_interval())


def test_compare_is_the_paired_t_test_on_the_seeds_that_did_not_choose():
    random = np.random.default_rng(1)
    a, b = random.normal(5, 1, 12) + random.normal(0, 0.2, (2, 2, 12))
    a[0, :4], b[1, :4] = 0, 0
    found = td.compare(result(a), result(b), choose_on=4)
    expected = stats.ttest_rel(a[0, 4:], b[1, 4:])
    close([found.p_value, *found.interval], [expected.pvalue, *expected.confidence_interval()])
    close(found.difference, np.mean(a[0, 4:] - b[1, 4:]))
    assert (found.seeds, found.settings) == (8, ({"alpha": 0.1}, {"alpha": 0.2}))
    assert "same seeds" not in str(found) and "same seeds" in str(td.compare(result(a), result(b)))


def test_compare_pairs_by_seed_and_not_by_position():
    a, b = result([[1, 5, 2, 9]], [0.1]), result([[6, 4, 12, 50]], [0.1], first_seed=1)
    found = td.compare(a, b.isel(seed=[3, 1, 0, 2]))
    assert (found.difference, found.seeds, found.reuses_seeds) == (-2, 3, False)


def test_one_algorithm_written_in_two_ways_is_not_told_apart():
    scores = np.array([[1.0, 2, 3, 4, 5, 6]])
    found = td.compare(result(scores, [0.1]), result(scores * (1 + 4e-16), [0.1]))
    assert (found.difference, found.interval, found.p_value) == (0, (0, 0), 1)


def test_compare_says_when_there_is_no_test():
    runs = result([[1, 2, 3]], [0.1])
    with pytest.warns(td.TdjaxWarning, match="of b diverged on some"):
        assert td.compare(runs, result([[1, 2, np.inf]], [0.1])).difference == -np.inf
    with pytest.raises(td.InputError, match="these have 1"):
        td.compare(runs, runs, choose_on=2)
    with pytest.raises(td.InputError, match="one metric and goal"):
        td.compare(runs, runs.assign_attrs(goal="max"))
    with pytest.raises(td.InputError, match="leaves no seeds"):
        td.compare(runs, runs, choose_on=3)


def test_holms_correction():
    corrected = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.005, 0.9]))
    np.testing.assert_allclose(corrected, [0.09, np.nan, 0.04, 0.09, 0.025, 0.9])


def test_equal_learners_are_seldom_told_apart_from_whichever_came_first():
    """Correcting only for the seven comparisons with the best would separate too many."""
    template = over(np.zeros(10)).drop_vars("curve")
    separated = []
    for scores in np.random.default_rng(0).normal(size=(200, 8, 10)):
        sweeps = {str(i): template.assign(error=("seed", row)) for i, row in enumerate(scores)}
        (ranking,) = rankings_of(sweeps)
        separated.append("worse" in map(ranking.verdict, sweeps))
    assert np.mean(separated) <= 0.05


@pytest.mark.parametrize("sign", [1, -1])
def test_the_verdict_on_each_learner(sign):
    scores = {
        "far": [3, 13.1, 22.9, 33],
        "near": [2, 10, 22, 31],
        "first": [1, 11, 21, 31],
        "wild": [0, 0, 0, np.inf],
    }
    goal = {"goal": "min" if sign > 0 else "max"}
    sweeps = {name: over(sign * np.array(row), 0, goal) for name, row in scores.items()}
    table = td.table(sweeps | {"elsewhere": over([sign * 99] * 2, 10, goal)})
    assert list(table["verdict"]) == ["worse", "not told apart", "best", "diverged", "not tested"]
    close(table["p_value"][0], 3 * stats.ttest_rel(scores["far"], scores["first"]).pvalue)


def test_a_difference_that_rounding_explains_is_a_tie():
    errors = 1.21 + np.linspace(0, 0.2, 30)
    results = {"a": result([errors], [0.1]), "b": result([errors + 9e-8], [0.1])}
    assert td.table(results)["verdict"].tolist() == ["best", "not told apart"]
    results["b"] = result([errors + 9e-5], [0.1])
    assert td.table(results)["verdict"].tolist() == ["best", "worse"]


@pytest.mark.parametrize("outlier", [1e3, np.inf])
def test_by_median_the_verdict_is_about_medians(outlier):
    usual = 1 + np.linspace(0, 1, 12)
    heavy = np.append(usual[:-1] - 0.5, outlier)
    results = {"steady": result([usual], [0.1]), "heavy tail": result([heavy], [0.1])}
    assert td.table(results)["verdict"][0] == "best"
    assert td.table(results, by="median")["verdict"].tolist() == ["worse", "best"]
    assert "sign test" in td.summary(results, by="median")
    test = td.compare(*results.values(), by="median")
    close([test.difference, test.p_value], [0.5, stats.binomtest(11, 12).pvalue])


def test_a_learner_that_wins_on_most_seeds_is_not_worse_by_median():
    errors = np.arange(21.0)
    lower = np.where(errors == 10, 10.5, errors - 0.25)
    results = {"a": result([errors], [0.1]), "b": result([lower], [0.1])}
    assert td.table(results, by="median")["verdict"].tolist() == ["best", "not told apart"]
