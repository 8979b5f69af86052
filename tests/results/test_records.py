"""Records are saved, combined and drawn, and are never taken for scores."""

import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import close, stream

import tdjax as td

POINTS = [5, 10, 20]
RECORD = {
    "trace": lambda step: step.state.trace,
    "seen": lambda step: {"number": step.number, "paid": step.transition.reward > 0},
    "signed": lambda step: step.state.weights[2] - 1,
}


@pytest.fixture(scope="module")
def result():
    grid = {"lam": [0, 0.9], "alpha": [0.05, 0.2]}
    return td.sweep(td.TD, grid, td.RandomWalk(), seeds=4, steps=20, curve=POINTS, record=RECORD)


@pytest.fixture(scope="module")
def unscored():
    """Its record has the name that a score would have."""
    record = {"error": lambda step: step.transition.reward}
    data = stream(off_policy=False)
    return td.sweep(td.TD, {"alpha": [0.01, 0.1]}, data, curve=POINTS, record=record)


def drawn(ax):
    return [line.get_ydata() for line in ax.lines if line.get_linestyle() != "None"]


def legend(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).texts]


def test_records_of_every_dtype_come_back_from_a_file(result, tmp_path):
    result = result.assign(half=result["signed"].astype(jnp.bfloat16)).assign_attrs(binned=True)
    td.save(result, tmp_path / "a.nc")
    loaded = td.load(tmp_path / "a.nc")
    xr.testing.assert_equal(loaded, result.assign(half=result["half"].astype(np.float32)))
    assert loaded["seen.paid"].dtype == bool and loaded["seen.number"].dtype.kind == "i"
    assert list(loaded.attrs["records"]) == result.attrs["records"] and loaded.attrs["binned"]
    assert result["half"].dtype == jnp.bfloat16


@pytest.mark.parametrize("along", ["seed", "lam"])
def test_parts_combine_into_the_whole(result, along):
    joined = td.combine(result.isel({along: slice(1, None)}), result.isel({along: [0]}))
    xr.testing.assert_equal(joined, result)
    assert all(joined[name].dtype == result[name].dtype for name in result.data_vars)


def test_a_record_is_missing_in_the_runs_of_a_part_without_it(result):
    bare = result.sel(seed=[0, 1]).drop_vars(result.attrs["records"])
    del bare.attrs["records"]
    joined = td.combine(bare, result.sel(seed=[1, 2, 3]))
    assert joined.attrs["records"] == result.attrs["records"]
    for name in result.attrs["records"]:
        xr.testing.assert_equal(joined[name], result[name].where(result["seed"] > 0))
    ax = td.plot.curves({"bare": bare, "joined": joined}, metric="seen.number")
    assert legend(ax) == ["joined"] and drawn(ax)[0].tolist() == POINTS


@pytest.mark.float32
def test_unlike_curves_and_records_are_not_combined(result):
    first, second = result.sel(seed=[0]), result.sel(seed=[1])
    with pytest.raises(td.InputError, match="binned in one and not in another"):
        td.combine(first, second.assign_attrs(binned=True))
    grid, record = {"lam": [0, 0.9], "alpha": [0.05, 0.2]}, RECORD | {"signed": lambda step: 1.0}
    other = td.sweep(td.TD, grid, td.RandomWalk(), seeds=4, steps=20, curve=POINTS, record=record)
    with pytest.raises(td.InputError, match="a record differs"):
        td.combine(first, other.sel(seed=[1]))


def test_a_record_is_not_a_score(result, unscored):
    bare = result.drop_vars([*result.attrs["records"], "weights"])
    assert td.table(result).equals(td.table(bare)) and td.summary(result) == td.summary(bare)
    with pytest.raises(td.InputError, match="'signed' is a record"):
        td.best(result, metric="signed")
    for judge in (td.best, td.table, td.plot.spread, td.plot.curves):
        with pytest.raises(td.InputError, match="no scores"):
            judge(unscored)
    xr.testing.assert_equal(
        td.combine(unscored.isel(alpha=[1]), unscored.isel(alpha=[0])), unscored
    )


def test_a_record_is_drawn_at_the_best_setting(result):
    ax = td.plot.curves(result.assign_attrs(binned=True), metric="signed", band="std")
    best = result["signed"].sel(td.best(result))
    close(drawn(ax)[0], best.mean("seed"), rtol=1e-5)
    low, high = ax.get_ylim()
    assert low < (best.mean("seed") - best.std("seed")).min() < high < 0
    assert (ax.get_ylabel(), ax.get_yscale()) == ("mean signed, binned", "linear")


@pytest.mark.parametrize(("metric", "variable"), [(None, "curve"), ("signed", "signed")])
def test_a_line_for_each_value_of_a_key(result, metric, variable):
    ax = td.plot.curves(result, metric=metric, key="lam")
    alphas = result["error"].mean("seed").idxmin("alpha")
    close(np.array(drawn(ax)), result[variable].sel(alpha=alphas).mean("seed"), rtol=1e-5)
    assert legend(ax) == ["λ = 0", "λ = 0.9"]


def test_a_line_for_each_entry_and_a_panel_for_each_learner(result):
    some = result.assign_coords(feature=range(5)).sel(feature=[1, 3], lam=[0.9], alpha=[0.2])
    both = {"a": some, "$b$": some.sel(seed=[0])}
    axes = td.plot.curves(both, metric="trace").figure.axes
    assert [ax.get_title() for ax in axes] == ["a", r"\$b\$"]
    assert legend(axes[0]) == ["feature = 1", "feature = 3"]
    close(np.array(drawn(axes[0])).T, some["trace"].mean("seed").squeeze(), rtol=1e-5)
    with pytest.raises(td.InputError, match="a panel for each learner"):
        td.plot.curves(both, plt.gca(), metric="trace")
    with pytest.raises(td.InputError, match="15 entries, and at most 12"):
        td.plot.curves(result.isel(feature=[0, 1, 2] * 5), metric="trace")


def test_without_a_metric_no_setting_is_chosen(unscored):
    with pytest.raises(td.InputError, match="key='alpha'"):
        td.plot.curves(unscored, metric="error")
    rewards = stream(off_policy=False).reward[np.array(POINTS) - 1]
    ax = td.plot.curves(unscored, metric="error", key="alpha")
    close(np.array(drawn(ax)), np.array([rewards, rewards]), rtol=1e-5)


def test_a_diverged_run_is_not_averaged_away(result):
    broken = result.isel(lam=[0], alpha=[0]).copy(deep=True)
    broken["diverged"][..., 0], broken["signed"][..., 0, 1:] = True, np.nan
    ax = td.plot.curves(broken, metric="signed")
    assert np.isfinite(drawn(ax)[0]).tolist() == [True, False, False] and "diverged" in legend(ax)


def test_one_name_for_two_functions_is_warned_of(result):
    both = {
        label: result.assign_attrs(record_functions=json.dumps({"seen": {"code": label}}))
        for label in "ab"
    }
    with pytest.warns(td.TdjaxWarning, match="record 'seen.paid' with different functions"):
        td.plot.curves(both, metric="seen.paid")
