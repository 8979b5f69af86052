"""A short run is not traced again unless its code may have changed, whoever wrote it."""

import collections
import inspect
import sys
import types

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, stream

import tdjax as td
from tdjax.engine import single_run

SOURCE = """
import os, types
import numpy as np
import tdjax as td

class Mine(td.Learner):
    def init(self, num_features, *, weights=None, dtype=None):
        return State(np.zeros(num_features))

    def step(self, state, t):
        return State(state.weights + {read})
"""


@pytest.fixture
def traces(monkeypatch):
    calls, trace = [], single_run._trace
    monkeypatch.setattr(single_run, "_trace", lambda *given: calls.append(1) or trace(*given))
    return calls


@pytest.mark.parametrize(
    ("setup", "read", "edit", "is_watched"),
    [
        ("size = 1", "size", "size = 2", True),
        ("f = lambda: 1", "f()", "f.__code__ = (lambda: 2).__code__", True),
        ("f = lambda x=1: x", "f()", "f.__defaults__ = (2,)", True),
        ("f = (lambda x: lambda: x)(1)", "f()", "f.__closure__[0].cell_contents = 2", True),
        ("table = {'a': [1]}", "table['a'][0]", "table['a'][0] = 2", True),
        ("Mine.size = 1", "getattr(self, 'size')", "Mine.size = 2", True),
        ("", "getattr(self, 'size', 1)", "Mine.size = 2", True),
        ("class Box: pass\nbox = Box(); box.x = 1", "box.x", "box.x = 2", True),
        ("own = types.ModuleType('own'); own.x = 1", "own.x", "own.x = 2", True),
        ("box = types.SimpleNamespace(x=1)", "box.x", "box.x = 2", True),
        ("box = type('Box', (list,), {})([1])", "box[0]", "box[0] = 2", False),
        ("array = np.ones(3)", "array", "array[:] = 2", True),
        ("os.environ['SIZE'] = '1'", "int(os.environ['SIZE'])", "os.environ['SIZE'] = '2'", False),
        ("np.save('x', 1)", "np.load('x.npy')", "np.save('x', 2)", False),
    ],
)
def test_an_edit_is_noticed(setup, read, edit, is_watched, traces, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SIZE", "0")
    module = types.ModuleType("mine")
    module.State = collections.namedtuple("State", "weights")
    monkeypatch.setitem(sys.modules, "mine", module)
    exec(SOURCE.format(read=read) + setup, vars(module))
    for _ in range(2):
        close(td.fit(module.Mine(), stream(steps=1)).weights, 1)
    assert len(traces) == 2 - is_watched
    exec(edit, vars(module))
    close(td.fit(module.Mine(), stream(steps=1)).weights, 2)


def test_replacing_a_function_that_a_built_in_rule_calls_is_noticed(monkeypatch):
    learner, data = td.TD(0.5, alpha=0.1), stream()
    without_trace = td.fit(td.TD(0, alpha=0.1), data).weights
    assert not np.allclose(td.fit(learner, data).weights, without_trace)
    rule = inspect.getmodule(td.TD)
    monkeypatch.setattr(
        rule, "accumulate_trace", lambda _, __, features, **___: jnp.array(features)
    )
    close(td.fit(learner, data).weights, without_trace)


@pytest.mark.parametrize(
    "learner",
    [td.TD(alpha=td.Harmonic(0.1, 10)), td.TD(alpha=optax.adam(0.1)), td.LSTD(), td.BatchLSTD()],
    ids=["schedule", "optax", "LSTD", "BatchLSTD"],
)
def test_a_second_fit_traces_nothing(learner, traces):
    td.fit(learner, stream())
    traces.clear()
    td.fit(learner, stream(seed=1))
    assert not traces
