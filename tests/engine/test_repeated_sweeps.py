"""A repeated sweep reuses its traces and its programs, but never an answer that has changed."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
from helpers import Compiles, close, densely, sparse_stream, stream

import tdjax as td

SCALE = 1.0


def scaled(alpha):
    return td.TD(0.5, alpha=SCALE * alpha)


def test_new_values_and_a_fresh_lambda_trace_and_compile_nothing(monkeypatch):
    def sweep(size):
        grid, problem = {"alpha": [size, 0.1]}, td.Garnet(10, 2, 2, 4)
        return td.sweep(lambda alpha: td.TD(0.5, alpha=alpha), grid, problem, steps=50)

    for name in td.__all__:  # What a user has loaded for other work makes no difference.
        getattr(td, name)
    sweep(0.01)
    traced, trace = [], jax.make_jaxpr
    with Compiles() as compiles, monkeypatch.context() as patch:
        patch.setattr(jax, "make_jaxpr", lambda *x, **y: traced.append(x) or trace(*x, **y))
        result = sweep(0.02)
    assert (traced, compiles.count) == ([], 0)
    alone = td.fit(td.TD(0.5, alpha=0.02), td.Garnet(10, 2, 2, 4).sample(50))
    close(result["weights"][0, 0], alone.weights)


def test_a_global_or_a_closure_that_make_reads_is_followed(monkeypatch):
    data = stream()
    for global_scale, own_scale in [(1.0, 1.0), (0.5, 1.0), (0.5, 0.25)]:
        monkeypatch.setitem(globals(), "SCALE", global_scale)
        result = td.sweep(lambda alpha, x=own_scale: scaled(x * alpha), {"alpha": [0.1]}, data)
        alone = td.fit(td.TD(0.5, alpha=0.1 * global_scale * own_scale), data)
        close(result["weights"][0, 0], alone.weights)


def test_a_sweep_without_traces_does_not_lend_its_shortcut_to_one_with_them():
    data = sparse_stream(steps=50)
    for lams in ([0.0, 0.0], [0.0, 0.9], [0.0, 0.0]):
        grid = [{"lam": lam, "alpha": alpha} for lam, alpha in zip(lams, (0.01, 0.02))]
        alone = td.fit(td.TD(lams[1], alpha=0.02), densely(data))
        close(td.sweep(td.TD, grid, data)["weights"][1, 0], alone.weights)


def test_a_derivative_never_meets_the_set_up_of_a_metric_that_differs_only_in_its_slope():
    def metric(estimate, mdp):
        return twice(mdp.discount) + 0 * estimate.weights[0]

    def error(discount):
        mdp = td.FiniteMDP(np.eye(2)[::-1], np.ones(2), np.eye(2), discount)
        return td.sweep_arrays(td.LSTD, {"lam": [0.0]}, mdp, steps=2, metric=metric)["error"].sum()

    for slope in (2.0, 3.0):
        twice = jax.custom_jvp(lambda x: 2 * x)
        twice.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        close(jax.jacfwd(error)(0.5), slope)


def test_clearing_the_caches_frees_the_programs_and_one_that_is_held_still_runs():
    def total(xs):
        return td.scan(lambda sum_, x: (sum_ + 3 * x, None), 0.0, xs)[0]

    xs, client = jnp.arange(4.0), jax.devices()[0].client
    held = jax.jit(total).lower(xs).compile()
    jax.clear_caches()
    gc.collect()
    before = len(client.live_executables())
    td.sweep(scaled, {"alpha": [0.1]}, stream())
    td.run(scaled(0.1), stream())
    assert len(client.live_executables()) > before
    jax.clear_caches()
    assert len(client.live_executables()) <= before
    assert held(xs) == 18


def test_a_sweep_leaves_the_collector_as_it_found_it():
    usual = gc.get_threshold()
    gc.set_threshold(700, 11, 12)
    try:
        td.sweep(scaled, {"alpha": [0.1]}, stream())
        assert gc.get_threshold() == (700, 11, 12)
    finally:
        gc.set_threshold(*usual)
