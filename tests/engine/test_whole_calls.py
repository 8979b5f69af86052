"""Whole calls of td.sweep, drawn at random, against the plain loops of `slow_sweep`.

Where a call allows it, td.sweep_arrays and the functions that make one run face the same loops.
Faults hide where features meet, so every new feature of a sweep gets a field in `Call`.
Set TDJAX_CALLS=500 to try more calls.
"""

import contextlib
import functools
import inspect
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
TARGET, BEHAVIOR = np.array([0.2, 0.2, 0.6]), np.array([0.25, 0.25, 0.5])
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
    "EmphaticTD": ["lam", "alpha"],
    "Jittered": ["alpha"],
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
    records: tuple = ()
    binned: bool = False
    further: bool = False  # Whether the transitions have the field `interest`.
    wrapper: str | None = None
    takes_sparse: bool = False  # Whether the wrapper says so.
    arrays: str | None = None  # "eager" or "jit", to call td.sweep_arrays instead of td.sweep.
    alone: str | None = None  # "eager" or "jit", to make one of the runs by itself as well.
    every: int = 1
    on_policy: bool = False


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


class Jittered(td.Learner):
    alpha: float

    def init(self, num_features, *, weights=None, dtype=None, key=None):
        return td.initial_weights(num_features, weights, dtype), key

    def step(self, state, t):
        weights, (key, used) = state[0], jax.random.split(state[1])
        error = t.reward + t.discount * t.next_features @ weights - t.features @ weights
        return weights + self.alpha * jax.random.uniform(used) * error * t.features, key

    def estimate(self, state):
        return td.Estimate(state[0])


class Passing(td.Learner):
    learner: td.Learner

    def init(self, num_features, *, weights=None, dtype=None):
        return self.learner.init(num_features, weights=weights, dtype=dtype)

    def step(self, state, t):
        return self.learner.step(state, t)

    def estimate(self, state):
        return self.learner.estimate(state)


class RandomStart(Passing):
    def init(self, num_features, *, weights=None, dtype=None, key=None):
        shift = jax.random.uniform(jax.random.split(key)[1]) * np.sin(np.arange(num_features))
        weights = td.initial_weights(num_features, weights, dtype) + shift
        return super().init(num_features, weights=weights, dtype=dtype)


class Peeking(Passing):
    def step(self, state, t):
        value = self.learner.estimate(state).value(t.features)
        return self.learner.step(state, t._replace(reward=t.reward - 0.1 * value))


class Shrinking(Passing):
    """It alters so few weights that a sparse shortcut would seem to be safe."""

    def step(self, state, t):
        state = self.learner.step(state, t)
        weights = innermost(state).weights.at[2].multiply(0.9)
        return eqx.tree_at(lambda state: innermost(state).weights, state, weights)


class Around(NamedTuple):
    inner: tuple
    mean: jax.Array


class Centering(Passing):
    def init(self, num_features, *, weights=None, dtype=None):
        return Around(super().init(num_features, weights=weights, dtype=dtype), 0.0)

    def step(self, state, t):
        inner = self.learner.step(state.inner, t._replace(reward=t.reward - state.mean))
        return Around(inner, state.mean + 0.1 * (t.reward - state.mean))

    def estimate(self, state):
        return self.learner.estimate(state.inner)


class Averaging(Passing):
    def init(self, num_features, *, weights=None, dtype=None):
        inner = super().init(num_features, weights=weights, dtype=dtype)
        return Around(inner, td.initial_weights(num_features, weights, dtype))

    def step(self, state, t):
        inner = self.learner.step(state.inner, t)
        return Around(inner, (state.mean + self.learner.estimate(inner).weights) / 2)

    def estimate(self, state):
        return td.Estimate(state.mean)


OWN = {kind.__name__: kind for kind in (WithTarget, Jittered)}
WRAPPERS = {
    kind.__name__: (kind, type(kind.__name__, (kind,), {"takes_sparse": True}))
    for kind in (Passing, RandomStart, Peeking, Shrinking, Centering, Averaging)
}


def innermost(state):
    if hasattr(state, "orders"):  # BatchLSTD keeps its trace there.
        return state.orders[0]
    return innermost(state.inner) if hasattr(state, "inner") else state


@functools.cache
def noise_of(seed):
    """The numbers that `Jittered` draws from the key that td.run gives it for this seed."""

    class KeepsKey(Jittered):
        def step(self, state, t):
            return state

    def draw(key, _):
        key, used = jax.random.split(key)
        return key, jax.random.uniform(used)

    key = td.run(KeepsKey(0.0), td.Transition(DENSE, 0.0, DENSE, 0.5), seed=seed)[1]
    return np.asarray(jax.lax.scan(draw, key, length=ROWS)[1])


def interest_of(state, action, reached):
    """It is small, so that EmphaticTD is stable at the others' step sizes."""
    return (state + 2 * action + 3 * reached) % 4 / np.float64(16)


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


def transitions_of(rows, sparse, further):
    here, reward, there, *rest = rows
    stack = td.Transition(features_of(here, sparse), reward, features_of(there, sparse), *rest)
    return stack.with_fields(interest=interest_of(here, 0, there)) if further else stack


def table_of(sparse):
    return (ACTIVE[..., None] == np.arange(SPARSE_SIZE)).sum(1) * 1.0 if sparse else DENSE


class Arithmetic(td.Problem):
    discount: float
    sparse: bool = eqx.field(static=True)
    off_policy: bool = eqx.field(static=True)
    further: bool = eqx.field(static=True)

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
        rows = rows_of(self.seed, times, problem.discount, problem.off_policy, jnp)
        return cursor + steps, transitions_of(rows, problem.sparse, problem.further)


def move(state, action, xp=np):
    reached = xp.clip(state + 2 * action - 1, 0, STATES - 1)
    return reached, xp.asarray(REWARDS)[reached], reached == STATES - 1


class Line(td.Environment):
    num_actions = 3

    def reset(self, key):
        return 0

    def step(self, state, action, key):
        return move(state, action, jnp)


class LineWithInterest(Line):
    def further_fields(self, state, action, next_state):
        return {"interest": interest_of(state, action, next_state)}


class WarmControl(td.Control):
    """`Control.run` takes no weights, so here the problem gives them."""

    def start_weights(self, seed):
        return jnp.asarray(distinct_weights(self.num_features))


def distinct_weights(width):
    return np.cos(np.arange(width) ** 2)


class DenseMap(td.features.FeatureMap):
    size: int = 3

    def __call__(self, state):
        return features_of(state, False)


class SparseMap(td.features.OneHot):
    def indices(self, state):
        return jnp.asarray(ACTIVE)[state]


def is_off_policy(call):
    return call.learner != "TrueOnlineTD" and not call.on_policy


def data_of(call, discount, control=td.Control):
    off_policy = is_off_policy(call)
    line = LineWithInterest() if call.further else Line()
    features = SparseMap(SPARSE_SIZE) if call.sparse else DenseMap()
    if call.data == "control":
        return control(line, features, call.target, 0.3, discount=discount, time_limit=6)
    if call.data == "simulator":
        options = {"behavior": BEHAVIOR if off_policy else None, "time_limit": 6}
        return td.Simulator(line, TARGET, features, discount=discount, **options)
    if call.data == "mdp":
        policies = {"target": POLICY, "behavior": np.full((STATES, 2), 0.5) if off_policy else None}
        return td.FiniteMDP(MOVES, REWARDS, DENSE, discount, terminal=[3], **policies)
    if call.data == "stream":
        return Arithmetic(discount, call.sparse, off_policy, call.further)
    seeds = 0 if call.data == "one stack" else np.arange(MOST_SEEDS)[:, None]
    times = np.arange(ROWS) + 0 * seeds
    return transitions_of(
        rows_of(seeds, times, discount, off_policy, np), call.sparse, call.further
    )


@functools.cache
def draws_of(seed):
    stream = td.Control(Line(), DenseMap()).stream(seed)
    later = np.transpose(stream.take(stream.start, ROWS)[1][:2])
    return [np.array(first_noise(seed, float)[1][:2]), *later]


def source_of(call):
    table, off_policy = table_of(call.sparse), is_off_policy(call)

    def move_with_interest(state, action):
        reached, *rest = move(state, action)
        return reached, *rest, interest_of(state, action, reached) if call.further else 1

    def source(learner, seed, setting):
        discount, world = setting.get("discount", 0.8), (move_with_interest, table.__getitem__)
        if call.data == "control":
            options = {"target": call.target, "epsilon": 0.3, "discount": discount, "limit": 6}
            return slow.epsilon_greedy(learner, iter(draws_of(seed)), *world, 3, **options)
        if call.data == "simulator":
            policies = {"policy": TARGET, "behavior": BEHAVIOR if off_policy else TARGET}
            draws = [pair[1] for pair in draws_of(seed)[1:]]
            return slow.fixed_policy(draws, *world, discount=discount, limit=6, **policies)
        interest = np.ones(ROWS)
        if call.data == "mdp":  # Its walk is tested with the problems.
            fields = map(np.asarray, data_of(call, discount).sample(ROWS, seed)[:6])
        else:
            seed = 0 if call.data == "one stack" else seed
            here, reward, there, *rest = rows_of(seed, np.arange(ROWS), discount, off_policy, np)
            fields = table[here], reward, table[there], *rest
            interest = interest_of(here, 0, there) if call.further else interest
        rows = zip(*fields, interest)
        return (slow.Step(*row[:5], *[row[5] or row[3] == 0] * 2, row[6]) for row in rows)

    return source


def rms(estimate, setting, _):
    going = np.arange(STATES) != 3
    chain = np.einsum("sa,sat->st", POLICY, MOVES)[going][:, going]
    true = np.linalg.solve(
        np.eye(STATES - 1) - setting.get("discount", 0.8) * chain, REWARDS[going]
    )
    return np.sqrt(np.mean((DENSE[going] @ estimate.weights - true) ** 2))


def value_left(estimate, _, step):
    return estimate.value(step.transition.features) + step.transition.reward


def trace_growth(_, __, step):
    return (innermost(step.state).trace - innermost(step.before).trace).sum()


# The same functions read the engine's steps and those of the plain loops.
FUNCTIONS = {
    "size": ("min", lambda estimate, _: (estimate.weights**2).sum()),
    "sum, of two": ("max", lambda estimate, _: estimate.weights[0] + estimate.weights[2]),
    "late size": ("min", lambda estimate, _, step: step.number * (estimate.weights**2).sum()),
    "value left": ("max", value_left),
    "trace growth": ("min", trace_growth),
    "of interest": (
        "min",
        lambda estimate, _, step: step.transition.interest + estimate.weights[2],
    ),
}
RECORDS = {
    "number": lambda step: step.number,
    "rho r": lambda step: step.transition.rho * step.transition.reward,
    "last": lambda step: step.transition.last,
    "interest": lambda step: step.transition.interest,
    "trace": lambda step: innermost(step.state).trace,
    "old trace": lambda step: innermost(step.before).trace,
    "theta": lambda step: innermost(step.state).weights,
    "old theta": lambda step: innermost(step.before).weights[:9],
}
# What a reading needs: a learner that keeps a trace, or its weights, or a further field.
OF_TRACE, OF_WEIGHTS = {"trace growth", "trace", "old trace"}, {"theta", "old theta"}
OF_INTEREST = {"of interest", "interest"}
# Point 0 of a curve has no transition, and no state before it.
AFTER_A_STEP = {
    "value left",
    "trace growth",
    "rho r",
    "last",
    "old trace",
    "old theta",
    "return_error",
} | OF_INTEREST
NAMED = {
    "rms": ("min", rms),
    "return_error": ("min", None),
    "return": ("max", None),
    "length": ("min", None),
    "reward": ("max", None),
}
METRICS = FUNCTIONS | NAMED


@st.composite
def calls(draw):
    def one_of(*options):
        return draw(st.sampled_from(options))

    def some(options, most):
        return draw(st.lists(st.sampled_from(options), min_size=1, max_size=most, unique=True))

    learner = one_of(*KEYS)
    data = one_of("stream", "stack", "stack", "mdp", "simulator", "control", "control")
    keys = draw(st.permutations(KEYS[learner] + ["discount"] * one_of(0, 1)))
    episode_limit = one_of(None, None, 1000, 5)
    length = draw(st.integers(1, 8) if episode_limit else st.integers(4, 150))
    times = st.integers(1, length)
    further = data != "mdp" and (learner == "EmphaticTD" or one_of(False, True))
    has_weights = {"lam", "alpha"} <= {*keys}
    lacking = set() if further else set(OF_INTEREST)
    lacking |= set() if "lam" in keys else OF_TRACE
    lacking |= set() if has_weights else OF_WEIGHTS | {"Shrinking"}
    lacking |= {*WRAPPERS} if learner == "Jittered" else set()  # They hand on no key.

    def possible(names):
        return [name for name in names if name not in lacking]

    named = {"mdp": ["rms"], "control": ["return", "length", "reward"] * 2}.get(data, [])
    metrics = tuple(some([*named, "return_error", *possible(FUNCTIONS)], 3))
    if "return" in metrics and metrics[0] in FUNCTIONS and FUNCTIONS[metrics[0]][0] == "max":
        # The first score would be called "return" too, which is refused.
        metrics = tuple(sorted(metrics, key=lambda name: name != "return"))
    curve = draw(st.sets(times, max_size=3))
    records = tuple(some(possible(RECORDS), 3)) if curve and one_of(False, True, True) else ()
    # Most calls leave point 0 out where it would be refused.
    if one_of(False, True) and (AFTER_A_STEP.isdisjoint(metrics + records) or one_of(0, 0, 0, 1)):
        curve.add(0)
    wrapper = one_of(None, None, None, None, *possible(WRAPPERS))
    if data == "stack" and (learner == "Jittered" or wrapper == "RandomStart"):
        data = one_of("stack", "one stack", "one stack")  # Only the key tells its seeds apart.
    return Call(
        learner=learner,
        # A step size that diverges needs a few steps to be sure of it.
        values={x: some(VALUES[x][: 3 if episode_limit and x == "alpha" else 4], 3) for x in keys},
        form=one_of("grid", "labels", "list"),
        data=data,
        sparse=data != "mdp" and learner != "BatchLSTD" and one_of(False, True),
        target=one_of("sampled", "expected", *["greedy"] * ("return_error" not in metrics)),
        seeds=one_of(1, 3, (4, 1), (5, 0, 2)),
        length=length,
        episode_limit=episode_limit,
        window=one_of(None, 1, 0.3, tuple(sorted([draw(times), draw(times)]))),
        curve=tuple(sorted(curve)),
        metrics=metrics,
        several=len(metrics) > 1 or one_of(False, True),
        warm=one_of(False, True),
        path=one_of("auto", "auto", "plain"),
        cut=one_of(None, (1, 5), (2, 25)),
        interrupt_after=one_of(None, None, 0, 1, 4),
        saved=one_of(False, True),
        split=one_of(None, "seeds", "settings"),
        records=records,
        binned=bool(curve) and one_of(False, True),
        further=further,
        wrapper=wrapper,
        takes_sparse=has_weights and one_of(False, True),
        arrays=one_of(None, None, None, None, "eager", "jit"),
        alone=one_of(None, None, "eager", "jit"),
        every=min(length, one_of(1, 3, 7)),
        on_policy="return_error" in metrics,
    )


def kind_of(call, module):
    if call.learner == "replacing":
        return functools.partial(module.TD, replacing=True)
    return (
        OWN[call.learner] if module is td and call.learner in OWN else getattr(module, call.learner)
    )


def make_of(call):
    kind = kind_of(call, td)
    if not call.wrapper:
        return kind

    def make(**setting):
        return WRAPPERS[call.wrapper][call.takes_sparse](kind(**setting))

    # A sweep reads from the signature which keys the function takes.
    make.__signature__ = inspect.signature(kind)
    return make


def own_part(call, setting):
    return {key: setting[key] for key in KEYS[call.learner]}


def slow_runs(call, settings, seeds, weights):
    def make(weights, setting, seed):
        kind = functools.partial(kind_of(call, slow), **own_part(call, setting))
        noise = (
            noise_of(seed) if call.learner == "Jittered" or call.wrapper == "RandomStart" else None
        )
        if call.wrapper:
            return getattr(slow, call.wrapper)(kind, weights, noise)
        return kind(weights, noise) if call.learner == "Jittered" else kind(weights)

    def with_step(function):
        takes_two = function and len(inspect.signature(function).parameters) == 2
        return (lambda estimate, setting, _: function(estimate, setting)) if takes_two else function

    usual_window = 1 if "return_error" in call.metrics else 0.1 * (call.data == "control")
    return slow.slow_sweep(
        make,
        settings,
        source_of(call),
        seeds,
        np.zeros(width_of(call)) if weights is None else weights,
        length=call.length,
        episode_limit=call.episode_limit,
        window=call.window or usual_window,
        acts=call.data == "control",
        curve=call.curve,
        binned=call.binned,
        metrics={x: (METRICS[x][0], with_step(METRICS[x][1])) for x in call.metrics},
        records={name: RECORDS[name] for name in call.records},
    )


def width_of(call):
    return table_of(call.sparse).shape[1] * (3 if call.data == "control" else 1)


def settings_of(call):
    every = [dict(zip(call.values, each)) for each in itertools.product(*call.values.values())]
    return every[::-2] if call.form == "list" else every


def label_of(call, key, value):
    return f"{key}, {value}" if call.form == "labels" else value


def length_of(call):
    if call.episode_limit:
        return {"episodes": call.length, "episode_limit": call.episode_limit}
    return {"steps": call.length}


def arguments_of(call, part, seeds):
    """The arguments of a sweep, for a slice of the first key's values or of the list."""
    first = next(iter(call.values))
    values = call.values | {first: call.values[first][part]}
    grid = settings_of(call)[part] if call.form == "list" else values
    if call.form == "labels":
        grid = {key: {label_of(call, key, x): x for x in own} for key, own in values.items()}
    metrics = {name: FUNCTIONS[name][1] if name in FUNCTIONS else name for name in call.metrics}
    goals = {name: FUNCTIONS[name][0] for name in call.metrics if name in FUNCTIONS}
    options = length_of(call) | {"seeds": seeds, "binned": call.binned}
    options["record"] = {name: RECORDS[name] for name in call.records} or None
    options |= {"window": call.window, "curve": call.curve or None, "path": call.path}
    options["metric"] = metrics if call.several else metrics[call.metrics[0]]
    options["goal"] = goals if call.several else goals.get(call.metrics[0])
    data = (
        (lambda discount: data_of(call, discount)) if "discount" in values else data_of(call, 0.8)
    )
    return {"make": make_of(call), "grid": grid, "data": data, **options}


def swept(call, part, seeds, weights, folder):
    run = functools.partial(td.sweep, weights=weights, **arguments_of(call, part, seeds))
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


def labelled_runs(call, seeds, weights):
    """From td.sweep, the variables of the run of each setting and each seed."""
    result, runs = result_of(call, seeds, weights), {}
    assert result["diverged"].size == len(settings_of(call)) * len(seeds)
    assert result.attrs["goal"] == METRICS[call.metrics[0]][0]
    assert result.attrs["score"] == score_name(call)
    for (number, setting), seed in itertools.product(enumerate(settings_of(call)), seeds):
        labels = {key: label_of(call, key, value) for key, value in setting.items()}
        found = result.sel(seed=seed)
        found = found.isel(setting=number) if call.form == "list" else found.sel(labels)
        assert {key: found[key].item() for key in labels} == labels
        runs[number, seed] = dict(found.data_vars)
    return runs


def array_runs(call, seeds, weights):
    """The same from td.sweep_arrays. Under jit, the weights and a grid's λ and α are traced."""
    arguments = arguments_of(call, slice(None), call.seeds)
    keys = {"lam", "alpha"} & {*call.values} if call.form == "grid" else ()

    def sweep(numbers, weights):
        grid = arguments["grid"] | numbers if numbers else arguments["grid"]
        return td.sweep_arrays(**arguments | {"grid": grid}, weights=weights)

    numbers = {key: np.array(call.values[key], float) for key in keys}
    arrays = jax.jit(sweep)(numbers, weights) if call.arrays == "jit" else sweep({}, weights)
    shape = [len(settings_of(call))] if call.form == "list" else [*map(len, call.values.values())]
    assert arrays["diverged"].shape == (*shape, len(seeds))
    return {
        (number, seed): {name: np.asarray(each)[place][row] for name, each in arrays.items()}
        for number, place in enumerate(np.ndindex(*shape))
        for row, seed in enumerate(seeds)
    }


def score_name(call):
    if call.metrics[0] in ("return", "length", "reward"):
        return call.metrics[0]
    return "return" if call.data == "control" and METRICS[call.metrics[0]][0] == "max" else "error"


def check_one_run(call, setting, seed, weights):
    """Control.run, or else td.record and td.fit, against the plain loops."""
    learner = make_of(call)(**own_part(call, setting))
    data = data_of(call, setting.get("discount", 0.8), WarmControl)
    call = call._replace(window=None, metrics=(), records=call.records or ("number",))
    compiled = jax.jit if call.alone == "jit" else lambda function: function
    if call.data == "control":
        # In bins of one step, the reward is that step's own.
        name, points = "return" if call.episode_limit else "reward", range(1, call.length + 1)
        call = call._replace(metrics=(name,), curve=points, binned=True, records=())
        estimate, earned = compiled(lambda seed: data.run(learner, seed=seed, **length_of(call)))(
            seed
        )
        run = slow_runs(call, [setting], [seed], weights)[0, seed]
        agree(estimate.weights, run["weights"], "Control.run")
        curve = run[f"{name}_curve"]
        agree(earned, np.where(np.isfinite(curve), curve, np.nan), f"Control.run's {name}")
        return

    def read(step):
        return {name: RECORDS[name](step) for name in call.records}

    def record_and_fit(stack, weights, seed):
        state, history = td.record(learner, stack, read, call.every, weights=weights, seed=seed)
        return learner.estimate(state), history, td.fit(learner, stack, weights=weights, seed=seed)

    if isinstance(data, td.Problem):
        stack = data.sample(call.length, seed)
    else:
        rows = (seed, slice(call.length)) if call.data == "stack" else slice(call.length)
        stack = jax.tree.map(lambda field: field[rows], data)
    recorded, history, fitted = compiled(record_and_fit)(stack, weights, seed)
    points = range(call.every, call.length + 1, call.every)
    call = call._replace(episode_limit=None, curve=points, binned=False)
    run = slow_runs(call, [setting], [seed], weights)[0, seed]
    agree(recorded.weights, run["weights"], "td.record")
    agree(fitted.weights, run["weights"], "td.fit")
    for name in call.records:
        agree(history[name], run[name], f"td.record's {name}")


def agree(found, expected, what):
    # A record of which no point was reached has no shape in the plain loops.
    expected = np.nan if np.isnan(expected).all() else expected
    close(np.asarray(found, float), expected, rtol=1e-7, atol=1e-9, err_msg=what)


@pytest.mark.filterwarnings(
    "ignore:(Every setting got|Every run stopped|No run ended|Episode . did not)"
)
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
@example(
    Call(
        "EmphaticTD",
        {"lam": [0.4, 0.9], "alpha": [0.05]},
        data="simulator",
        sparse=True,
        length=30,
        curve=(4, 17, 30),
        metrics=("trace growth", "of interest"),
        several=True,
        cut=(1, 5),
        interrupt_after=4,
        records=("trace", "old trace", "theta"),
        binned=True,
        further=True,
        wrapper="Centering",
        alone="jit",
        every=7,
    )
)
@example(
    Call(
        "TD",
        {"lam": [0], "alpha": [0.02, 0.11], "weighting": ["error"]},
        sparse=True,
        length=6,
        episode_limit=5,
        seeds=3,
        curve=(1, 2, 6),
        records=("old trace", "trace"),
        wrapper="Passing",
        takes_sparse=True,
        arrays="eager",
    )
)
@example(
    Call(
        "replacing",
        {"lam": [0.9], "alpha": [0.11]},
        data="control",
        sparse=True,
        length=40,
        curve=(0, 2, 15, 40),
        metrics=("return", "reward"),
        several=True,
        binned=True,
        wrapper="Shrinking",
        alone="eager",
    )
)
@example(
    Call(
        "Jittered",
        {"alpha": [0.11]},
        data="one stack",
        seeds=(5, 0, 2),
        metrics=("of interest",),
        cut=(2, 5),
        interrupt_after=1,
        further=True,
        alone="eager",
    )
)
def test_a_sweep_equals_plain_loops(call):
    seeds = list(range(call.seeds) if isinstance(call.seeds, int) else call.seeds)
    # Control starts from distinct weights, since rounding could break a tie either way.
    weights = distinct_weights(width_of(call)) if call.warm or call.data == "control" else None
    runs_of = array_runs if call.arrays else labelled_runs
    if 0 in call.curve and AFTER_A_STEP.intersection(call.metrics + call.records):
        with pytest.raises(td.InputError, match="curve asks for .* 0, but"):
            runs_of(call, seeds, weights)
        return

    results, settings = runs_of(call, seeds, weights), settings_of(call)
    expected, first = slow_runs(call, settings, seeds, weights), call.metrics[0]
    for (number, seed), run in expected.items():
        found = results[number, seed]
        run |= {score_name(call): run[first], "curve": run[f"{first}_curve"]}
        if not call.binned:  # Whole numbers and flags have no NaN for a point that is not reached.
            run |= {name: np.nan_to_num(run[name]) for name in {"number", "last"} & {*run}}
        assert {*found} >= {
            "weights",
            score_name(call),
            *call.metrics * call.several,
            *call.records,
        }
        # What a run did on its way to overflow depends on the order of its sums.
        names = ["diverged", *call.metrics, score_name(call)] if run["diverged"] else run
        for name in {*names} & {*found}:
            agree(found[name], run[name], f"{name} at {settings[number]}, seed {seed}")
    stable = [setting for setting in settings if setting.get("alpha", 0) < 1]
    if call.alone and stable:
        check_one_run(call, stable[-1], seeds[-1], weights)
