"""A study runs the code that lies beside its config, in the precision that the config asks for."""

import importlib
import os
import py_compile
import sys

import pytest

import tdjax as td

CONFIG = """
steps = 1
cases.one.problem.type = "own:problem"
learners.TD.alpha = 1.0
"""
# One step of size 1 makes the weight equal to the reward.
PROBLEM = """
import jax, jax.numpy as jnp, tdjax as td
{}
def problem():
    return td.FiniteMDP([[1.0]], [reward()], [[1.0]], 0.5)
"""


def write(folder, files, config=CONFIG):
    for name, text in ({"study.toml": config} | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))
    return folder / "study.toml"


def reward_of(config, **changes):
    return td.run_study(config, changes=changes)["one/TD"]["weights"].item()


@pytest.mark.parametrize(
    ("file", "body"),
    [
        ("aid.py", "from aid import R"),
        ("aid/__init__.py", "R = importlib.import_module('aid').R"),
        ("aid/deep/part.py", "from aid.deep.part import R"),
    ],
)
def test_each_study_runs_its_own_code_as_it_is_now(tmp_path, file, body):
    own = PROBLEM.format(f"import importlib\ndef reward():\n    {body}\n    return R")
    for name, reward in [("a", 1), ("b", 2), ("a", 3)]:
        config = write(tmp_path / name, {"own.py": own, file: f"R = {reward}.0"})
        assert reward_of(config) == reward
        py_compile.compile(tmp_path / name / file)
    assert not {"own", "aid", "aid.deep"} & sys.modules.keys()


def test_the_users_own_import_is_hidden_and_then_put_back(tmp_path, monkeypatch):
    a, b = (
        write(tmp_path / name, {"own.py": PROBLEM.format(f"reward = lambda: {reward}")})
        for name, reward in [("a", 1.0), ("b", 2.0)]
    )
    monkeypatch.syspath_prepend(a.parent)
    own = importlib.import_module("own")
    try:
        own.reward, before = (lambda: 9.0), (list(sys.path), list(sys.meta_path))
        assert [reward_of(a), reward_of(b), reward_of(write(tmp_path / "c", {}))] == [1, 2, 9]
        with pytest.raises(td.InputError):
            reward_of(b, steps=-1)
        assert sys.modules["own"] is own and (sys.path, sys.meta_path) == before
    finally:
        del sys.modules["own"]


def test_a_metric_may_import_while_the_study_runs(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(td, "seen", seen, raising=False)
    code = """
reward = lambda: 1.0
def late():
    import aid
    td.seen.append(aid.R)
def metric():
    return lambda estimate, mdp: (jax.debug.callback(late), 0.0)[1]
"""
    files = {"own.py": PROBLEM.format(code), "aid.py": "R = 4"}
    reward_of(write(tmp_path, files), metric={"type": "own:metric"})
    assert set(seen) == {4}


@pytest.mark.parametrize("taken", ["random", "tabnanny", "scipy", "tabulate"])
def test_a_name_that_a_library_has_is_refused_only_if_it_is_imported(tmp_path, taken):
    own = PROBLEM.format("reward = lambda: 1.0")
    config = write(tmp_path, {"own.py": own, f"{taken}.py": own, "json/notes.txt": ""})
    assert reward_of(config) == 1
    with pytest.raises(td.InputError, match=f"problem imports {taken}, .*Rename"):
        reward_of(config, **{"cases.one.problem.type": f"{taken}:problem"})
    write(tmp_path, {"own.py": f"import json\ndef later(): import {taken}\n{own}"})
    with pytest.raises(td.InputError, match=f"own.py, line 2, imports {taken}, .*Rename"):
        reward_of(config)


def test_a_script_that_runs_its_own_study_does_not_recurse(tmp_path):
    own = (
        PROBLEM.format("reward = lambda: 1.0") + f"td.run_study({str(tmp_path)!r} + '/study.toml')"
    )
    assert reward_of(write(tmp_path, {"own.py": own})) == 1


@pytest.mark.parametrize(
    "code",
    [
        "reward = lambda: float(jax.lax.add(jnp.ones(()), jnp.float32(1)))",
        "ONE = jnp.ones(())\ndef reward():\n    assert ONE.dtype == 'float32'\n    return 2.0",
    ],
)
def test_a_failure_that_float32_cures_says_so(tmp_path, code):
    config = write(tmp_path, {"own.py": PROBLEM.format(code)})
    assert reward_of(config, precision="float32") == 2
    with pytest.raises(td.InputError, match='Set precision = "float32"'):
        reward_of(config, **{"learners.later": {"type": "TD", "alpha": -1}})


@pytest.mark.parametrize(
    "code",
    ["jax.lax.add(jnp.ones(()), jnp.int8(1))", "{}['float64']", "jnp.ones(2) @ jnp.ones(3)"],
)
def test_any_other_failure_gets_no_such_hint(tmp_path, code):
    config = write(tmp_path, {"own.py": PROBLEM.format(f"reward = lambda: {code}")})
    with pytest.raises((td.InputError, KeyError)) as caught:
        reward_of(config)
    assert "precision" not in str(caught.value)
