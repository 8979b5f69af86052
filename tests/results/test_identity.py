"""Results that only look alike are not pooled or ranked, and those that are alike still are."""

import numpy as np
import optax
import pytest
import xarray as xr
from helpers import ROOT, close, stream

import tdjax as td

GARNET, DATA = td.Garnet(5, 2, 2, 3), stream()


def size(estimate, _):
    return (estimate.weights**2).sum()


def sweep(make=td.TD, grid=None, data=GARNET, **options):
    return td.sweep(make, grid or {"alpha": [0.05]}, data, **{"seeds": 2, "steps": 20} | options)


def test_one_number_in_a_long_array_tells_data_apart():
    def run(alpha, reward):
        rewards = np.zeros(9001)
        rewards[4321] = reward
        data = td.Transition(np.ones((9001, 1)), rewards, np.ones((9001, 1)), 0.9)
        return td.sweep(td.TD, {"alpha": [alpha]}, data, metric=size)

    assert td.combine(run(0.1, 1), run(0.2, 1)).sizes["alpha"] == 2
    with pytest.raises(td.InputError, match="different problems or data"):
        td.combine(run(0.1, 1), run(0.2, 100))


def test_a_fixed_value_is_compared_whatever_else_differs():
    def garnet(discount):
        return td.Garnet(5, 2, 2, 3, discount=discount)

    def with_traces(alpha):
        return td.TD(0.9, alpha=alpha)

    with pytest.raises(td.InputError, match="computed differently"):
        td.combine(sweep(), sweep(with_traces, seeds=[2, 3]))
    grids = [{"alpha": [0.05], "discount": [each]} for each in (0.5, 0.9)]
    with pytest.raises(td.InputError, match="computed differently"):
        td.combine(sweep(td.TD, grids[0], garnet), sweep(with_traces, grids[1], garnet))


def test_code_is_compared_across_shortcuts_paths_and_the_order_of_keys():
    active = td.Sparse(np.arange(41)[:, None] % 5, 600)
    data = DATA._replace(features=active[:-1], next_features=active[1:])
    first = td.sweep(td.TD, {"lam": [0], "alpha": [0.1]}, data, metric=size)
    grid = {"alpha": [0.1], "lam": [0.5]}
    assert (
        td.combine(first, td.sweep(td.TD, grid, data, metric=size, path="plain")).sizes["lam"] == 2
    )
    with pytest.raises(td.InputError, match="computed differently"):
        td.combine(first, td.sweep(td.TD, grid, data, metric=size, weights=np.ones(600)))


def test_a_label_must_stand_for_one_number():
    small = [sweep(grid={"alpha": {"small": x}}, seeds=[n]) for n, x in enumerate((0.1, 0.1, 0.2))]
    assert td.combine(*small[:2]).sizes["seed"] == 2
    with pytest.raises(td.InputError, match="alpha='small' stands for 0.1 in one and 0.2"):
        td.combine(*small)


def test_labels_that_differ_by_rounding_are_one_setting():
    first = sweep(grid={"alpha": [0.1 + 0.2]})
    combined = td.combine(first, sweep(grid={"alpha": [0.3]}, seeds=[2, 3]))
    assert combined["alpha"].values.tolist() == [0.3] and combined.sizes["seed"] == 4
    with pytest.raises(td.InputError, match=r"lam=1\.0000000000000002 is out of range"):
        sweep(grid={"alpha": [0.1], "lam": [1 + 2**-52]})


def test_runs_of_another_version_are_combined_with_a_note():
    stored = td.load(ROOT / "tests/data/format-1/sweep.nc")
    grid, options = {"lam": [0, 0.5], "alpha": [0.1]}, {"steps": 50, "curve": [10, 50]}
    later = [sweep(grid=grid, seeds=seeds, **options) for seeds in ([2, 3], [4, 5])]
    assert "different versions" in td.summary(td.combine(stored, later[0]))
    assert "different versions" not in td.summary(td.combine(*later))


def test_objects_with_the_same_text_keep_their_own_labels():
    sizes = (1e-4, 0.05, 1e-4)
    settings = [{"alpha": optax.exponential_decay(each, 500, 0.5)} for each in sizes]
    result = sweep(grid=settings)
    assert result["alpha"].values.tolist() == ["schedule", "schedule (2)", "schedule"]
    assert td.best(result, grid=settings)["alpha"] is settings[1]["alpha"]

    mdps = [td.Garnet(5, 2, 2, 3, discount=each).draw(0) for each in (0.5, 0.95)]
    settings = [{"alpha": alpha, "mdp": mdp} for mdp in mdps for alpha in (0.01, 0.1)]
    result = sweep(grid=settings, data=lambda mdp: mdp)
    close(td.table(result)["error"], result["error"].mean("seed").values.reshape(2, 2).min(1))


def test_conditions_that_differ_in_the_eighth_digit_get_a_row_each():
    grid = {"alpha": [0.05], "discount": [0.99999991, 0.99999992]}
    result = sweep(grid=grid, data=lambda discount: td.Garnet(5, 2, 2, 3, discount=discount))
    assert td.table(result)["discount"].tolist() == grid["discount"]


def test_a_comma_in_a_name_shifts_no_goal(tmp_path):
    metrics = {"RMS, unweighted": "rms", "size": size, "PBE": "projected_bellman"}
    result = sweep(grid={"alpha": [0.01, 0.05]}, metric=metrics, goal={"size": "max"})
    td.save(result, tmp_path / "result.nc")
    result.to_netcdf(tmp_path / "by xarray.nc", engine="h5netcdf")
    for each in (
        result,
        td.load(tmp_path / "result.nc"),
        xr.load_dataset(tmp_path / "by xarray.nc"),
    ):
        assert list(each.attrs["metrics"]) == list(metrics)
        assert td.best(each, metric="size") == {"alpha": 0.05}


def scaled(factor):
    return lambda estimate, problem: factor * problem.score(estimate)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": td.Garnet(5, 2, 2, 3, discount=0.5)}, "their problem or data"),
        ({"window": 1}, r"their window \(20 to 20 against 1 to 20\)"),
        ({"steps": 21}, r"their length \(20 steps against 21 steps\)"),
        ({"metric": scaled(2)}, "the function that scores them"),
    ],
)
def test_unlike_sweeps_are_not_ranked_in_silence(change, cause):
    first, other = sweep(metric=scaled(1)), sweep(**{"metric": scaled(1)} | change)
    for rank in (td.table, td.summary, lambda both: td.compare(*both.values())):
        with pytest.warns(td.TdjaxWarning, match=f"(?i)a and b differ in {cause}"):
            shown = rank({"A": first, "B": other})
        assert not isinstance(shown, str) or "A and B differ in" in shown


def test_other_learners_and_agents_on_one_task_are_rivals():
    results = {
        "TD": sweep(metric=scaled(1)),
        "LSTD": sweep(td.LSTD, {"lam": [0]}, metric=scaled(1)),
    }
    assert len(td.table(results)) == 2

    def control(**options):
        return sweep(
            data=td.Control(td.CliffWalking(), td.features.OneHot(48), **options), window=1
        )

    sarsa = control(time_limit=5)
    assert td.compare(sarsa, control(time_limit=5, epsilon=0.5, discount=0.9)).seeds == 2
    with pytest.warns(td.TdjaxWarning, match="their problem"):
        td.compare(sarsa, control(time_limit=4))


def test_selected_conditions_are_different_problems():
    grid = {"alpha": [0.05], "discount": [0.5, 0.9]}
    result = sweep(grid=grid, data=lambda discount: td.Garnet(5, 2, 2, 3, discount=discount))
    with pytest.warns(td.TdjaxWarning, match="their problem"):
        td.compare(result.sel(discount=0.5), result.sel(discount=0.9))
    assert (
        td.compare(
            result.sel(discount=0.5), sweep(data=td.Garnet(5, 2, 2, 3, discount=0.5))
        ).p_value
        == 1
    )
