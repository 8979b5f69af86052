"""Records in a config reach results.nc and the report."""

import numpy as np
import pytest
from helpers import close

import tdjax as td
from tdjax.study.combine_studies import combine_studies

CONFIG = """
seeds = 2
steps = 6
curve = [2, 6]
binned = true
record = { "<b>" = "number", trace = "state.trace" }
learners.TD.alpha = 0.1
cases.walk.problem = { type = "RandomWalk", states = 13 }
"""
OWN = """
def size(step):
    return abs(step.state.weights).sum()
def entry(place):
    return lambda step: step.state.weights[place]
def broken(step):
    return step.state.momentum
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "study.toml").write_text(CONFIG)
    return tmp_path / "study.toml"


def test_records_are_kept_combined_and_reported(config, tmp_path):
    td.run_study(config, tmp_path / "a")
    td.save(td.run_study(config, changes={"seeds": [2, 3]}), tmp_path / "b.nc")
    (tmp_path / "a/plots/record_old.png").touch()
    combine_studies([str(tmp_path / "a"), str(tmp_path / "b.nc")], tmp_path / "a", overwrite=True)
    result = td.load(tmp_path / "a")["walk/TD"]
    close(result["<b>"].values, np.tile([1.5, 4.5], (4, 1)))
    assert [x.name for x in tmp_path.glob("a/plots/record*.png")] == ["record__b_.png"]
    report = (tmp_path / "a/report.html").read_text()
    assert "The record &lt;b&gt;" in report and "has 13 entries" in report


def test_a_case_has_its_own_records(config):
    record = {
        "size": "own:size",
        "made": {"type": "own:entry", "place": 6},
        "path": "state.weights.6",
    }
    changes = {"cases.walk.record": record, "binned": False, "steps": 300, "curve": [300]}
    result = td.run_study(config, changes=changes)["walk/TD"].isel(step=0)
    assert set(result.attrs["records"]) == set(record) and result["size"].any()
    close(result["size"], abs(result["weights"].values).sum(-1))
    for name in ("made", "path"):
        close(result[name], result["weights"].values[:, 6])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"record": "state.trace"}, "record must be a table"),
        ({"record.x": "stat.trace"}, "record.x = 'stat.trace' must begin .* Did you mean 'state'"),
        ({"cases.walk.record": {"x": 3}}, "cases.walk.record.x gives 3"),
        ({"record": {"a/b": "number"}}, "record: 'a/b' cannot be stored"),
        ({"record.x": "state.traces"}, "learners.TD: record.x .* state has no 'traces'. Did you"),
        ({"record.x": "state.weights.13"}, "state.weights has no '13'"),
        ({"record.x": "state.weights.sum"}, "record.x gives .* no array"),
        ({"record.x": "own:broken"}, "learners.TD: record.x cannot be read: .*momentum"),
    ],
)
def test_an_error_names_the_record(config, changes, message):
    with pytest.raises(td.InputError, match=message):
        td.run_study(config, changes=changes)
