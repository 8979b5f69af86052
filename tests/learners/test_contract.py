"""What every exported learner must do. A new one is picked up from the list of exports."""

import dataclasses
import functools
import inspect
import re
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
from helpers import ROOT, close, rows, stream, trees_close

import tdjax as td

EXPORTS = [getattr(td, name) for name in td.__all__]
LEARNERS = [x for x in EXPORTS if isinstance(x, type) and issubclass(x, td.Learner)]
LEARNERS = [x for x in LEARNERS if not (inspect.isabstract(x) or issubclass(x, td.Agent))]
pytestmark = pytest.mark.parametrize("kind", LEARNERS, ids=lambda kind: kind.__name__)


def make(kind, lam=0.6, size=0.05):
    if kind in (td.Averaged, td.Horde):
        return kind(make(td.TD, lam, size), **{"intervals": True} if kind is td.Averaged else {})
    if kind in (td.ObGD, td.IntentionalTD):
        return kind(lam, td.Harmonic(size, 20))
    needed = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
    arguments = dict.fromkeys(
        needed, size if kind in (td.SwiftTD, td.TIDBD) else td.Harmonic(size, 20)
    )
    if kind in (td.NStepTD, td.QuantileTD):  # With no λ, that argument scales the step size.
        return kind(3, alpha=td.Harmonic(size * (1 + lam), 20))
    knob = next(name for name in ("lam", "ridge", "noise") if name in kind.__dataclass_fields__)
    return kind(**{knob: lam + 1 if knob == "noise" else lam}, **arguments)


def data(kind, **options):
    transitions = stream(off_policy=kind.corrects_off_policy, **options)
    if getattr(make(kind), "waits_for", None):
        return transitions._replace(last=np.zeros(40, bool))
    if kind is td.Horde:
        return transitions._replace(reward=np.stack([transitions.reward, transitions.rho], 1))
    return transitions


def test_scan_equals_steps_and_a_split_run_equals_the_whole(kind):
    learner, transitions = make(kind), data(kind)
    state, step = learner.init(3), jax.jit(kind.step)
    for i in range(40):
        state = step(learner, state, rows(transitions, i))
    whole = td.run(learner, transitions)
    half = td.run(learner, rows(transitions, slice(20)))
    split = td.run(learner, rows(transitions, slice(20, None)), state=half)
    assert np.abs(learner.estimate(whole).weights).min() > 0
    trees_close(state, whole, rtol=1e-8, atol=1e-10)
    trees_close(split, whole, rtol=1e-8, atol=1e-10)


def test_jit_vmap_and_grad_with_one_trace(kind):
    transitions, traces = data(kind), []

    @jax.jit
    def total(learner):
        traces.append(1)
        return td.fit(learner, transitions).weights.sum()

    low, middle, high = (total(make(kind, lam, 0.05)) for lam in (0.6 - 1e-5, 0.6, 0.6 + 1e-5))
    total(make(kind, 1, 1))
    assert len(traces) == 1
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda lam: total(make(kind, lam)))))
    values, slopes = both(jnp.array([0.6, 0.2]))
    close(values, [middle, total(make(kind, 0.2))], rtol=1e-8)
    close(slopes[0], (high - low) / 2e-5, rtol=1e-4)


def test_dtype_is_kept_under_strict_rules(kind):
    learner, transitions = (
        make(kind, np.float64(0.5), jnp.float64(0.1)),
        data(kind, dtype=np.float32),
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fresh = learner.init(3, dtype=np.float32)
        stepped = jax.eval_shape(learner.step, fresh, rows(transitions, 0))
        estimate = jax.eval_shape(lambda: td.fit(learner, transitions))
    assert [x.dtype for x in jax.tree.leaves(stepped)] == [x.dtype for x in jax.tree.leaves(fresh)]
    assert np.float64 not in [x.dtype for x in jax.tree.leaves((fresh, estimate))]


def test_state_and_estimate_have_the_shapes_they_declare(kind):
    def declared(node):
        ours = type(node).__module__.startswith("tdjax.")
        hints = typing.get_type_hints(type(node)) if ours else {}
        for name, hint in hints.items():
            if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
                yield name, getattr(node, name), hint
        parts = [getattr(node, name) for name in hints]
        for part in node if type(node) in (tuple, list) else parts:
            yield from declared(part)

    state = td.run(make(kind), data(kind))
    estimate = make(kind).estimate(state)
    for node in (state._first(), estimate[1]) if kind is td.Horde else (state, estimate):
        fields = list(declared(node))
        with jaxtyping.jaxtyped("context"):  # In which an axis has one size throughout.
            assert isinstance(jnp.zeros(3), jaxtyping.Float[jax.Array, "feature"])
            wrong = [name for name, value, hint in fields if not isinstance(value, hint)]
        assert fields and not wrong


def test_a_saved_state_loads_as_it_was(kind, tmp_path):
    state = td.run(make(kind), data(kind))
    td.save(state, tmp_path / "state.nc")
    trees_close(td.load(tmp_path / "state.nc", like=make(kind).init(3)), state, rtol=0)


def test_warm_start(kind):
    learner, weights = make(kind), np.array([1.0, -2.0, 3.0])
    estimate = learner.estimate(learner.init(3, weights=weights))
    close(np.squeeze(estimate.weights), weights)
    close(np.squeeze(estimate.value(np.eye(3)[:2])), [1, -2])


def test_fast_path_equals_plain_path_and_fit(kind):
    seeds = [data(kind, seed=seed) for seed in range(3)]
    stack = jax.tree.map(lambda *fields: np.stack(fields), *seeds)
    grid = {"lam": [0, 0.3, 0.6, 0.9], "size": [0.01, 0.02, 0.05, 0.1]}
    fast, plain = (
        td.sweep(functools.partial(make, kind), grid, stack, path=path)
        for path in ("fast", "plain")
    )
    assert (fast.attrs["path"], plain.attrs["path"]) == ("fast", "plain")
    assert not fast.attrs["unbatched"]
    close(fast["weights"], plain["weights"], rtol=1e-7)
    alone = td.fit(make(kind), seeds[2]).weights
    close(fast["weights"].sel(lam=0.6, size=0.05, seed=2), alone, rtol=1e-7)


def test_the_docstring_has_a_formula_a_source_its_arguments_and_an_example(kind):
    text = inspect.cleandoc(kind.__doc__)
    assert re.search(r"^    \S.*=", text, re.MULTILINE) and "\nSource: " in text and ">>>" in text
    assert re.findall(r"^    (\w+): ", text, re.MULTILINE) == list(
        inspect.signature(kind).parameters
    )


def test_the_manual_lists_it_and_says_whether_it_refuses_off_policy_data(kind):
    table = (ROOT / "docs/choosing.md").read_text().partition("## Every learner")[2]
    rows = [line.split("|") for line in table.splitlines() if line.startswith("|")]
    (row,) = [row for row in rows if f"`{kind.__name__}`" in row[1]]
    assert (row[3].strip() == "Refused") == (not kind.corrects_off_policy)
    assert set(re.findall(r"`(\w+)`", row[4])) <= set(inspect.signature(kind).parameters)
