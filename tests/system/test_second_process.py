"""A study is the same wherever it was encoded, and a second process that fails loses nothing."""

import os
import sys

import pytest

import tdjax as td
from tdjax.study import run_study
from tdjax.system.second_process import second_process

CONFIG = """
seeds = 2
steps = 300
learners.small.type = "TD"
learners.small.alpha = 0.1
learners.large = { type = "TD", alpha = [0.1, 0.2] }
cases.walk.problem = { type = "RandomWalk" }
"""


def test_the_call_is_made_in_another_process(monkeypatch):
    monkeypatch.setenv("WHERE", "there")
    with second_process([]) as begin:
        monkeypatch.setenv("WHERE", "here")
        assert begin(os.getenvb, b"WHERE")() == b"there"


@pytest.mark.parametrize("fault", ["no Python", "no module", "an error"])
def test_a_call_that_fails_there_is_made_here(fault, monkeypatch):
    if fault == "no Python":
        monkeypatch.setattr(sys, "executable", None)
    with second_process(["not_a_module"] * (fault == "no module")) as begin:
        monkeypatch.setenv("WHERE", "here")
        assert begin(eval, "__import__('os').environb[b'WHERE']")() == b"here"


def test_a_study_keeps_its_order_and_its_results_when_a_figure_fails(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("no figure")

    (config := tmp_path / "study.toml").write_text(CONFIG)
    expected = td.run_study(config)
    monkeypatch.setattr(run_study, "_FEWEST_SAVED_APART", 1)
    monkeypatch.setattr(run_study, "write_report", fail)
    with pytest.raises(RuntimeError, match="no figure"):
        td.run_study(config, tmp_path / "out")
    saved = td.load(tmp_path / "out/results.nc")
    assert list(saved["walk"].children) == list(expected["walk"].children) == ["small", "large"]
    assert saved.equals(expected)
