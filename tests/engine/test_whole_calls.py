"""Whole calls of td.sweep, drawn at random, against the plain loops of `slow_sweep`.

Faults hide where features meet, so every new feature of a sweep gets a field in `Call`.
Set TDJAX_CALLS=500 to try more calls.
"""

import contextlib
import functools
import itertools
import os
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow_sweep as slow
from helpers import close, forced_plan
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import tdjax as td
from tdjax.engine.execute import checkpoint, prepared, tasks
from tdjax.problems.simulation.noise import first_noise

STATES, ROWS, SPARSE_SIZE, MOST_SEEDS = 7, 400, 520, 6
RANDOM = np.random.default_rng(0)
# A state's row may repeat an index, or lack one.
ACTIVE = RANDOM.integers(-1, 9, (STATES, 3))
DENSE = RANDOM.random((STATES, 3)) / 2
MOVES = RANDOM.dirichlet(np.ones(STATES), (STATES, 2))
REWARDS, POLICY = RANDOM.normal(size=STATES), RANDOM.dirichlet([8, 8], STATES)
VALUES = {
    "lam": [0, 1, 0.4, 0.9],
    "alpha": [0.02, 0.05, 0.11, 1e40],
    "weighting": ["target", "error"],
    "period": [1, 2, 5],
    "ridge": [10, 30.5],
    "discount": [0.5, 0.8, 0.9],
}
KEYS = {
    "TD": ["lam", "alpha", "weighting"],
    "replacing": ["lam", "alpha"],
    "TrueOnlineTD": ["lam", "alpha"],
    "BatchLSTD": ["lam", "ridge"],
    "WithTarget": ["period", "alpha"],
}


class Call(NamedTuple):
    learner: str
    values: dict  # By key. With "discount" among them, the data are a function.
    form: str = "grid"
    data: str = "stream"
    sparse: bool = False
    target: str = "sampled"
    seeds: int | tuple = 2
    length: int = 12
    episode_limit: int | None = None
    window: float | tuple | None = None
    curve: tuple = ()
    metrics: tuple = ("size",)
    several: bool = False
    warm: bool = False
    path: str = "auto"
    cut: tuple | None = None  # The most settings or seeds along a task's axis, and its chunk.
    interrupt_after: int | None = None
    saved: bool = False
    split: str | None = None


class WithTarget(td.Learner):
    period: int
    alpha: float

    def init(self, num_features, *, weights=None, dtype=None):
        weights = td.initial_weights(num_features, weights, dtype)
        return weights, weights, False  # The count starts too narrow.

    def step(self, state, t):
        weights, target, count = state
        error = t.reward + t.discount * t.next_features @ target - t.features @ weights
        weights, count = weights + self.alpha * error * t.features, count + jnp.int32(1)
        return weights, jnp.where(count % self.period == 0, weights, target), count

    def estimate(self, state):
        return td.Estimate(state[0])


def rows_of(seed, times, discount, off_policy, xp):
    """The states and the other fields at some times, by arithmetic that NumPy and JAX share."""
    here, there = ((t * t * (2 * seed + 3) + t // 3 + seed) % STATES for t in (times, times + 1))
    kind = (times * 7 + times // 5 + 3 * seed) % 11
    rho = 0.6 + 0.2 * (kind % 5) if off_policy else 1.0 + 0 * kind
    return here, xp.asarray(REWARDS)[there], there, xp.where(kind == 0, 0, discount), rho, kind == 4


def features_of(states, sparse):
    return (
        td.Sparse(jnp.asarray(ACTIVE)[states], SPARSE_SIZE)
        if sparse
        else jnp.asarray(DENSE)[states]
    )


def table_of(sparse):
    return (ACTIVE[..., None] == np.arange(SPARSE_SIZE)).sum(1) * 1.0 if sparse else DENSE


class Arithmetic(td.Problem):
    discount: float
    sparse: bool = eqx.field(static=True)
    off_policy: bool = eqx.field(static=True)

    @property
    def num_features(self):
        return table_of(self.sparse).shape[1]

    def stream(self, seed):
        return Rows(0, self, seed.astype(int))


class Rows(td.Stream):
    problem: Arithmetic
    seed: jax.Array

    def take(self, cursor, steps):
        problem, times = self.problem, cursor + jnp.arange(steps)
        here, reward, there, *rest = rows_of(
            self.seed, times, problem.discount, problem.off_policy, jnp
        )
        here, there = (features_of(each, problem.sparse) for each in (here, there))
        return cursor + steps, td.Transition(here, reward, there, *rest)


def move(state, action, xp=np):
    reached = xp.clip(state + 2 * action - 1, 0, STATES - 1)
    return reached, xp.asarray(REWARDS)[reached], reached == STATES - 1


class Line(td.Environment):
    num_actions = 3

    def reset(self, key):
        return 0

    def step(self, state, action, key):
        return move(state, action, jnp)


class DenseMap(td.features.FeatureMap):
    size: int = 3

    def __call__(self, state):
        return features_of(state, False)


class SparseMap(td.features.OneHot):
    def indices(self, state):
        return jnp.asarray(ACTIVE)[state]


def data_of(call, discount):
    off_policy = call.learner != "TrueOnlineTD"
    if call.data == "control":
        features = SparseMap(SPARSE_SIZE) if call.sparse else DenseMap()
        return td.Control(Line(), features, call.target, 0.3, discount=discount, time_limit=6)
    if call.data == "mdp":
        policies = {"target": POLICY, "behavior": np.full((STATES, 2), 0.5) if off_policy else None}
        return td.FiniteMDP(MOVES, REWARDS, DENSE, discount, terminal=[3], **policies)
    if call.data == "stream":
        return Arithmetic(discount, call.sparse, off_policy)
    seeds, times = np.arange(MOST_SEEDS)[:, None], np.arange(ROWS)[None]
    here, reward, there, *rest = rows_of(seeds, times, discount, off_policy, np)
    return td.Transition(
        features_of(here, call.sparse), reward, features_of(there, call.sparse), *rest
    )


@functools.cache
def draws_of(seed):
    stream = td.Control(Line(), DenseMap()).stream(seed)
    later = np.transpose(stream.take(stream.start, ROWS)[1][:2])
    return [np.array(first_noise(seed, float)[1][:2]), *later]


def source_of(call):
    table = table_of(call.sparse)

    def source(learner, seed, setting):
        discount = setting.get("discount", 0.8)
        if call.data == "control":
            options = {"target": call.target, "epsilon": 0.3, "discount": discount, "limit": 6}
            draws = iter(draws_of(seed))
            return slow.epsilon_greedy(learner, draws, move, table.__getitem__, 3, **options)
        if call.data == "mdp":  # Its walk is tested with the problems.
            fields = map(np.asarray, data_of(call, discount).sample(ROWS, seed))
        else:
            off_policy = call.learner != "TrueOnlineTD"
            here, reward, there, *rest = rows_of(seed, np.arange(ROWS), discount, off_policy, np)
            fields = table[here], reward, table[there], *rest
        return (slow.Step(*row[:5], *[row[5] or row[3] == 0] * 2) for row in zip(*fields))

    return source


def rms(estimate, setting):
    going = np.arange(STATES) != 3
    chain = np.einsum("sa,sat->st", POLICY, MOVES)[going][:, going]
    true = np.linalg.solve(
        np.eye(STATES - 1) - setting.get("discount", 0.8) * chain, REWARDS[going]
    )
    return np.sqrt(np.mean((DENSE[going] @ estimate.weights - true) ** 2))


FUNCTIONS = {
    "size": ("min", lambda estimate, _: (estimate.weights**2).sum()),
    "sum, of two": ("max", lambda estimate, _: estimate.weights[0] + estimate.weights[2]),
}
NAMED = {
    "rms": ("min", rms),
    "return": ("max", None),
    "length": ("min", None),
    "reward": ("max", None),
}


@st.composite
def calls(draw):
    def one_of(*options):
        return draw(st.sampled_from(options))

    def some(options, most):
        return draw(st.lists(st.sampled_from(options), min_size=1, max_size=most, unique=True))

    learner, data = one_of(*KEYS), one_of("stream", "stack", "mdp", "control")
    keys = draw(st.permutations(KEYS[learner] + ["discount"] * one_of(0, 1)))
    episode_limit = one_of(None, None, 1000, 5)
    length = draw(st.integers(1, 8) if episode_limit else st.integers(4, 150))
    times = st.integers(1, length)
    named = {"mdp": ["rms"], "control": ["return", "length", "reward"]}.get(data, [])
    metrics = tuple(some([*named, *FUNCTIONS], 3))
    return Call(
        learner=learner,
        # A step size that diverges needs a few steps to be sure of it.
        values={x: some(VALUES[x][: 3 if episode_limit and x == "alpha" else 4], 3) for x in keys},
        form=one_of("grid", "labels", "list"),
        data=data,
        sparse=data != "mdp" and learner != "BatchLSTD" and one_of(False, True),
        target=one_of("sampled", "expected", "greedy"),
        seeds=one_of(1, 3, (4, 1), (5, 0, 2)),
        length=length,
        episode_limit=episode_limit,
        window=one_of(None, 1, 0.3, tuple(sorted([draw(times), draw(times)]))),
        curve=tuple(sorted(draw(st.sets(st.integers(0, length), max_size=3)))),
        metrics=metrics,
        several=len(metrics) > 1 or one_of(False, True),
        warm=one_of(False, True),
        path=one_of("auto", "auto", "plain"),
        cut=one_of(None, (1, 5), (2, 25)),
        interrupt_after=one_of(None, None, 0, 1, 4),
        saved=one_of(False, True),
        split=one_of(None, "seeds", "settings"),
    )


def make_of(call, module):
    name = "TD" if call.learner == "replacing" else call.learner
    kind = WithTarget if (module, name) == (td, "WithTarget") else getattr(module, name)
    return functools.partial(kind, **{"replacing": True} if call.learner == "replacing" else {})


def settings_of(call):
    every = [dict(zip(call.values, each)) for each in itertools.product(*call.values.values())]
    return every[::-2] if call.form == "list" else every


def label_of(call, key, value):
    return f"{key}, {value}" if call.form == "labels" else value


def swept(call, part, seeds, weights, folder):
    """One call of td.sweep, for a slice of the first key's values or of the list."""
    first = next(iter(call.values))
    values = call.values | {first: call.values[first][part]}
    grid = settings_of(call)[part] if call.form == "list" else values
    if call.form == "labels":
        grid = {key: {label_of(call, key, x): x for x in own} for key, own in values.items()}
    metrics = {name: FUNCTIONS[name][1] if name in FUNCTIONS else name for name in call.metrics}
    goals = {name: FUNCTIONS[name][0] for name in call.metrics if name in FUNCTIONS}
    options = {"episodes" if call.episode_limit else "steps": call.length, "seeds": seeds}
    options |= {"episode_limit": call.episode_limit} if call.episode_limit else {}
    options |= {"window": call.window, "curve": call.curve or None, "path": call.path}
    options["metric"] = metrics if call.several else metrics[call.metrics[0]]
    options["goal"] = goals if call.several else goals.get(call.metrics[0])
    data = (
        (lambda discount: data_of(call, discount)) if "discount" in values else data_of(call, 0.8)
    )
    run = functools.partial(td.sweep, make_of(call, td), grid, data, weights=weights, **options)
    if call.interrupt_after is None:
        result = run()
    else:
        write, written = checkpoint.CheckpointStore.write, itertools.count()

        def failing(store, name, arrays):
            if next(written) >= call.interrupt_after:
                raise OSError("The disk is full.")
            write(store, name, arrays)

        with (
            mock.patch.object(tasks, "SNAPSHOT_SECONDS", -1),
            mock.patch.object(checkpoint.CheckpointStore, "write", failing),
            contextlib.suppress(OSError),
        ):
            run(checkpoint=folder / "pieces")
        result = run(checkpoint=folder / "pieces")
    if call.saved:
        td.save(result, folder / "result.nc")
    return td.load(folder / "result.nc") if call.saved else result


def result_of(call, seeds, weights):
    count = len(settings_of(call) if call.form == "list" else next(iter(call.values.values())))
    parts = [(slice(None), call.seeds)]
    if call.split == "seeds" and len(seeds) > 1:
        parts = [(slice(None), seeds[1:]), (slice(None), seeds[:1])]
    elif call.split == "settings" and count > 1:
        parts = [(slice(1), call.seeds), (slice(1, None), call.seeds)]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(prepared, "FEWEST_FOR_PRODUCTS", 1),
        forced_plan(*call.cut) if call.cut else contextlib.nullcontext(),
    ):
        results = [
            swept(call, *part, weights, Path(folder, str(n))) for n, part in enumerate(parts)
        ]
    return td.combine(*results) if len(results) > 1 else results[0]


@pytest.mark.filterwarnings("ignore:(Every setting got|Every run stopped|No run ended)")
@settings(
    max_examples=int(os.environ.get("TDJAX_CALLS", 12)), phases=[Phase.explicit, Phase.generate]
)
@given(calls())
@example(
    Call(
        "TD",
        {"lam": [0, 0.9], "discount": [0.5, 0.9], "alpha": [0.05], "weighting": ["target"]},
        "labels",
        "control",
        sparse=True,
        length=8,
        episode_limit=1000,
        curve=(0, 5),
        metrics=("return", "sum, of two", "length"),
        several=True,
        cut=(2, 5),
        interrupt_after=4,
        saved=True,
        split="settings",
    )
)
@example(
    Call(
        "WithTarget",
        {"alpha": [0.05, 1e40], "period": [2, 5]},
        "list",
        "stack",
        window=0.3,
        split="seeds",
    )
)
def test_a_sweep_equals_plain_loops(call):
    seeds = list(range(call.seeds) if isinstance(call.seeds, int) else call.seeds)
    width = table_of(call.sparse).shape[1] * (3 if call.data == "control" else 1)
    # Control starts from distinct weights, since rounding could break a tie either way.
    weights = np.cos(np.arange(width) ** 2) if call.warm or call.data == "control" else None
    result, metrics = result_of(call, seeds, weights), (FUNCTIONS | NAMED)

    expected = slow.slow_sweep(
        lambda weights, x: make_of(call, slow)(weights, **{n: x[n] for n in KEYS[call.learner]}),
        settings_of(call),
        source_of(call),
        seeds,
        np.zeros(width) if weights is None else weights,
        length=call.length,
        episode_limit=call.episode_limit,
        window=call.window or (0.1 if call.data == "control" else None),
        curve=call.curve,
        metrics={name: metrics[name] for name in call.metrics},
    )
    assert result["diverged"].size == len(expected)
    assert result.attrs["goal"] == metrics[call.metrics[0]][0]
    for (number, seed), run in expected.items():
        labels = {x: label_of(call, x, value) for x, value in settings_of(call)[number].items()}
        found = result.sel(seed=seed)
        found = found.isel(setting=number) if call.form == "list" else found.sel(labels)
        assert {key: found[key].item() for key in labels} == labels
        run |= {
            result.attrs["score"]: run[call.metrics[0]],
            "curve": run[f"{call.metrics[0]}_curve"],
        }
        assert {*found.data_vars} >= {
            "weights",
            result.attrs["score"],
            *call.metrics * call.several,
        }
        # What a run did on its way to overflow depends on the order of its sums.
        names = ["diverged", *call.metrics, result.attrs["score"]] if run["diverged"] else run
        for name in {*names} & {*found.data_vars}:
            close(
                found[name], run[name], rtol=1e-7, atol=1e-9, err_msg=f"{name} at {labels}, {seed}"
            )
