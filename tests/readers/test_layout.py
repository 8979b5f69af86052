"""The layout holds every decision, and is all that `apply` needs."""

import json

import numpy as np
import pandas as pd
import pytest

from tdjax.cli.main import main
from tdjax.data import read_table
from tdjax.data.table.apply import apply
from tdjax.data.table.infer import infer
from tdjax.data.table.layout import Decision, Layout
from tdjax.data.table.load import load

LOG = pd.DataFrame(
    {
        "step": [0, 1, 0, 1, 2],
        "state": ["a", "b", "a", "b", "c"],
        "gain": [1, 2, 3, 4, 5],
        "done": [0, 1, 0, 0, 1],
    }
)
OPTIONS = {"reward": "gain", "time_limit": 3}


def test_apply_follows_the_layout_that_it_is_given():
    layout = infer(load(LOG, OPTIONS), OPTIONS)
    with pytest.raises(AttributeError, match="frozen"):
        layout.reward = "step"
    log = apply(load(LOG, OPTIONS), layout)
    np.testing.assert_equal(tuple(log.steps), tuple(read_table(LOG, **OPTIONS).steps))
    assert log.steps.terminated.tolist() == [0, 1, 0, 0] and log.notes == layout.notes
    changed = Layout(
        *layout.findings, Decision("ends", ()), Decision("shortened", np.ones(2, bool))
    )
    assert apply(load(LOG, OPTIONS), changed).steps.rewards.tolist() == [1, 3, 4]


def test_explain_names_who_decided_and_the_flags_and_evaluates_nothing(tmp_path, capsys):
    LOG.to_csv(path := tmp_path / "log.csv", index=False)
    command = ["evaluate", str(path), "--explain", "--reward=gain", f"--out={tmp_path / 'out'}"]
    assert main([*command, "--time-limit=3", "--json"]) == 0
    decisions = {each["topic"]: each for each in json.loads(capsys.readouterr().out)["decisions"]}
    origins = [decisions[topic]["origin"] for topic in ("reward", "ends", "done", "episodes")]
    assert origins == ["stated", "stated", "guessed", "guessed"]
    assert all(each["flags"] for each in decisions.values() if each["origin"] == "guessed")
    assert not (tmp_path / "out").exists()

    assert main(command) == 2  # What was decided before the refusal is still shown.
    printed = capsys.readouterr()
    assert "--ends terminated" in printed.err and max(map(len, printed.out.splitlines())) <= 100
    assert "done Column 'done'. a guess --done" in " ".join(printed.out.split())
    assert main(["evaluate", str(path)]) == 2 and "--discount" in capsys.readouterr().err


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="Did you mean 'time_limit'"):
        read_table(LOG, timelimit=3)


def test_none_overrules_a_column_that_was_found_by_its_name():
    wrong = {"t": 7, "id": 1, "timeouts": 1, "env": range(5), "next_state": "z", "rho": -1}
    options = dict.fromkeys(["step", "episode", "truncated", "environment", "next_state"], "none")
    plain = LOG.drop(columns="step")
    log = read_table(plain.assign(**wrong), rho="none", **options, **OPTIONS)
    np.testing.assert_equal(tuple(log.steps), tuple(read_table(plain, **OPTIONS).steps))
