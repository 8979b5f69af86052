import importlib.util
import json
import re
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import tdjax as td

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests/data/cases.json").read_text())
close = np.testing.assert_allclose


def stream(seed=0, steps=40, width=3, *, episodic=True, off_policy=True, dtype=np.float64):
    """Random steps. Episodic ones hold terminations, padded with NaN, and truncations."""
    rng = np.random.default_rng(seed)
    features = rng.random((steps + 1, width)).astype(dtype)
    ends = rng.choice(3, steps, p=[0.76, 0.12, 0.12]) * episodic
    following = np.where(ends[:, None] > 0, rng.random((steps, width)), features[1:]).astype(dtype)
    following[ends == 1] = np.nan
    return td.Transition(
        features[:-1],
        rng.normal(size=steps).astype(dtype),
        following,
        np.where(ends == 1, 0, 0.9).astype(dtype),
        (rng.uniform(0.2, 1.8, steps) if off_policy else np.ones(steps)).astype(dtype),
        ends == 2,
    )


def rows(transitions, index):
    return jax.tree.map(lambda field: field[index], transitions)


def forward_view(t, lam, weighting="target"):
    """Ψ and g, built backwards through the data, with no trace."""
    own = t.rho if weighting == "error" else np.ones_like(t.rho)
    psi = own[:, None] * t.features - (t.discount * t.rho)[:, None] * np.nan_to_num(t.next_features)
    g = t.rho * t.reward
    for i in reversed(range(len(g) - 1)):
        decay = t.discount[i] * lam * t.rho[i] * (not t.last[i])
        psi[i] += decay * psi[i + 1]
        g[i] += decay * g[i + 1]
    return psi, g


def trees_close(first, second, **tolerances):
    jax.tree.map(lambda a, b: close(a, b, **tolerances), first, second)


def random_mdp(seed=0, states=5, actions=2, width=3, terminal=None, per_state=False, **options):
    rng = np.random.default_rng(seed)
    options = {"discount": 0.8, "behavior": rng.dirichlet(np.full(actions, 30), states)} | options
    return td.FiniteMDP(
        rng.dirichlet(np.ones(states), (states, actions)),
        rng.random(states if per_state else (states, actions, states)),
        np.eye(states) if width is None else rng.random((states, width)),
        target=rng.dirichlet(np.full(actions, 4), states),
        terminal=terminal,
        **options,
    )


def run_page(page):
    """Run a page's Python blocks, write its titled ones as files, and return what they define."""
    names = {"__name__": "__main__"}
    pattern = r'```(\w+)(?: title="(.+?)")?\n(.*?)```'
    for language, title, code in re.findall(pattern, page.read_text(), re.DOTALL):
        if title:
            Path(title).write_text(code)
        elif language == "python":
            if code.startswith("import gymnax") and not importlib.util.find_spec("gymnax"):
                continue  # It does not yet support the newest JAX.
            exec(compile(code, str(page), "exec"), names)
    return names


class Compiles:
    """Counts what XLA compiles inside a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._hear)
        return self

    def _hear(self, event, duration, **details):
        self.count += event.endswith("backend_compile_duration")

    def __exit__(self, *error):
        jax.monitoring.unregister_event_duration_listener(self._hear)


def forced_plan(most, chunk):
    """A context in which a task has at most so many places on each axis, whatever was cached."""
    from tdjax.engine.drivers.plan import Plan
    from tdjax.engine.execute.prepared import PreparedSweep

    planned = PreparedSweep._planned

    def forced(sweep, part):
        shape = tuple(min(size, most) for size in part.shape)
        return planned(sweep, part)._replace(plan=Plan(shape, chunk))

    return mock.patch.object(PreparedSweep, "_planned", forced)


def sparse_stream(steps=3000, off_policy=True, dtype=float, active=6, size=600):
    """Some rows repeat an index or lack one, and episodes end in both ways."""
    rng = np.random.default_rng(0)
    indices = rng.integers(-1, size, (steps + 1, active))
    indices[::7, 1] = indices[::7, 0]
    here, there = (td.Sparse(each, size) for each in (indices[:-1], indices[1:]))
    discount = np.where(rng.random(steps) < 0.004, 0, 0.99)
    rho = rng.choice([0, 0.7, 1, 1.4], steps, p=[0.01, 0.3, 0.39, 0.3]) if off_policy else 1.0
    reward = rng.normal(size=steps).astype(dtype)
    return td.Transition(here, reward, there, discount, rho, rng.random(steps) < 0.003)


def densely(data):
    dtype = data.reward.dtype
    return data._replace(
        features=data.features.dense(dtype), next_features=data.next_features.dense(dtype)
    )
