"""How the tuning study chooses settings, and the problems that it runs on."""

import importlib

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, close

import tdjax as td


@pytest.fixture
def load(monkeypatch):
    for folder in ("experiments", "configs"):
        monkeypatch.syspath_prepend(ROOT / folder)
    return importlib.import_module


def test_settings_are_chosen_on_some_seeds_and_scored_on_the_others(load):
    choosing = [[1, 2, 9], [np.inf, 2, 1]]
    reported = [[10, 20, 0.1], [0.1, 80, 40]]
    errors = xr.DataArray(
        np.stack([choosing, reported], -1),
        {"alpha": [0.1, 0.2, 0.3]},
        ("problem", "alpha", "seed"),
    )
    study = load("tuning")
    tuned, shared = (study.choose(errors, 1, shared_by) for shared_by in ([], ["problem"]))
    assert tuned.setting["alpha"].values.tolist() == [0.1, 0.3] and shared.setting["alpha"] == 0.2
    close([study.overall_error(x.errors)["error"] for x in (tuned, shared)], [20, 40])


def test_rescaling_changes_only_the_units_of_the_features(load):
    problems, walk = load("tuning_problems"), td.RandomWalk(states=3)
    mdp = problems.Rescaled(walk, spread=100).draw(0)
    close(mdp.features[1:-1], np.diag([1, 10, 100]), rtol=1e-6)
    halfway = td.Estimate(np.array([1 / 4, 2 / 40, 3 / 400]) / 2)
    close(problems.RelativeError()(halfway, mdp), 0.5, rtol=1e-6)
