"""Combined results equal one larger sweep, and results that do not belong together are refused."""

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from written_results import listed, over

import tdjax as td

WHOLE = over(np.arange(24.0).reshape(2, 3, 4), lam=[0, 0.5], alpha=[0.1, 0.2, 0.3])
WHOLE["weights"] = WHOLE["error"].expand_dims(feature=2, axis=-1) * 2
EARLY, LATE = WHOLE.sel(seed=[0, 1]), WHOLE.sel(seed=[2, 3])


def test_a_stored_sweep_gains_seeds_and_settings():
    def run(lam, seeds):
        grid, problem = {"lam": lam, "alpha": [0.1]}, td.Garnet(5, 2, 2, 3)
        return td.sweep(td.TD, grid, problem, seeds=seeds, steps=50, curve=[10, 50])

    stored = td.load(ROOT / "tests/data/format-1/sweep.nc")
    combined = td.combine(stored, run([0, 0.5], range(2, 4)), run([0.25, 0.5], 4))
    xr.testing.assert_allclose(combined, run([0, 0.25, 0.5], 4))


@pytest.mark.parametrize(
    "parts",
    [
        [{"seed": [2, 3]}, {"seed": [0, 1]}],
        [{"alpha": [0.3, 0.1]}, {"alpha": [0.2, 0.3]}],
        [{"lam": [0]}, {"lam": [0.5], "seed": [0]}, {"lam": [0.5]}],
    ],
)
def test_the_parts_give_the_whole(parts):
    first, *others = (WHOLE.sel(part) for part in parts)
    others = [each.transpose("seed", "alpha", ...) for each in others]
    xr.testing.assert_identical(td.combine(first, *others), WHOLE)


def test_a_setting_that_nobody_ran_is_missing_until_it_is_added():
    corner = td.combine(WHOLE.sel(lam=[0.5]), WHOLE.sel(alpha=[0.3]))
    assert corner["diverged"].dtype == bool and int(corner["error"].isnull().sum()) == 8
    assert td.best(corner) == {"lam": 0, "alpha": 0.3} and "missing" not in td.summary(corner)
    xr.testing.assert_identical(td.combine(corner, WHOLE.sel(lam=[0])), WHOLE)


def test_labels_in_float32_meet_those_in_float64():
    single = LATE.assign_coords(alpha=LATE["alpha"].astype(np.float32))
    np.testing.assert_array_equal(td.combine(EARLY, single)["error"], WHOLE["error"])
    assert td.combine(LATE.sel(alpha=[0.2]), single).sel(alpha=0.1).sizes["seed"] == 2


def test_listed_settings_are_matched_by_their_keys():
    first = listed([[1], [2]], lam=[0.9, 0.1], kind=["a", "b"])
    second = listed([[3], [1]], lam=[0.9, 0.9], kind=["b", "a"])
    expected = listed([[1], [2], [3]], lam=[0.9, 0.1, 0.9], kind=["a", "b", "b"])
    xr.testing.assert_identical(td.combine(first, second), expected)


def test_weights_are_padded_where_the_problems_sizes_differ():
    small, large = (over([[size]], 0, {"problem_keys": "size"}, size=[size]) for size in (1, 2))
    small["weights"], large["weights"] = (
        x["error"].expand_dims(feature=size, axis=-1) for size, x in ((1, small), (2, large))
    )
    np.testing.assert_array_equal(td.combine(small, large)["weights"][:, 0], [[1, np.nan], [2, 2]])


def test_dicts_are_combined_by_label():
    combined = td.combine({"TD": EARLY}, {"TD": LATE, "new": LATE})
    xr.testing.assert_identical(combined["TD"], WHOLE)
    xr.testing.assert_identical(combined["new"], LATE)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (LATE.assign_attrs(metric="mine"), "metric is rms in one and mine in another"),
        (LATE.assign_attrs(window=[1, 2], learner="TDC"), r"window is \[2, 2\].*; learner is"),
        (LATE.assign_attrs(problem="b"), "different problems or data"),
        (LATE.assign_coords(step=[1, 3]), r"list of steps is \[1, 2\] in one and \[1, 3\]"),
        (LATE.isel(feature=[0]), "number of features is 2 in one and 1"),
        (LATE.rename(lam="beta"), "list of keys"),
        (LATE.drop_vars("curve"), "list of variables"),
        (LATE.assign(error=LATE["error"].astype("f4")), "precision"),
        (LATE.assign_coords(lam=["a", "b"]), "different kinds"),
        (LATE.sel(lam=[0]), "lack runs such as lam=0.5, alpha=0.1, seed=2"),
        (LATE.sel(seed=2), "select with lists"),
        (LATE.assign_coords(seed=[1, 2]), "seed=1, but it gave 1 in one and 2 in another"),
        (EARLY, r"adds nothing.*range\(10, 20\)"),
        ({"TD": LATE}, "A sweep cannot be combined with a dict"),
        (None, "got a NoneType"),
    ],
)
def test_what_does_not_belong_is_named(other, message):
    with pytest.raises(td.InputError, match=message):
        td.combine(EARLY.assign_attrs(problem="a"), other)


def on_the_cliff(seeds, action=3, alpha=0.1, state=36, start=0.0, control=False):
    class Paid(td.CliffWalking):
        def step(self, cell, chosen, key):
            cell, reward, ended = super().step(cell, chosen, key)
            return cell, action * reward, ended

    features = td.features.OneHot(48)
    problem = td.Simulator(td.CliffWalking(), lambda _: action, features, discount=0.9)
    problem = td.Control(Paid(), features) if control else problem
    options = {"steps": 20, "weights": np.full(problem.num_features, start), "goal": "min"}
    options["metric"] = lambda estimate, _: estimate.weights[state]
    return td.sweep(
        lambda lam: td.TD(lam, alpha=alpha), {"lam": [0]}, problem, seeds=seeds, **options
    )


@pytest.mark.parametrize(
    "change",
    [{"action": 1}, {"action": 1, "control": True}, {"alpha": 0.2}, {"state": 0}, {"start": 1.0}],
    ids=["policy", "environment", "fixed value", "metric", "weights"],
)
def test_results_of_different_code_are_refused(change):
    control = "control" in change
    first, other = on_the_cliff([0], control=control), on_the_cliff([1], **change)
    assert td.combine(first, on_the_cliff([1], control=control)).sizes["seed"] == 2
    with pytest.raises(td.InputError, match="computed differently"):
        td.combine(first, other)
    del other.attrs["programs"]
    assert td.combine(first, other).sizes["seed"] == 2
