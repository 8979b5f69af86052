from typing import NamedTuple

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import Compiles, close, random_mdp, rows, stream
from hypothesis import strategies as st

import tdjax as td
from tdjax.codegen import runtime
from tdjax.codegen.grammar import Unsupported
from tdjax.codegen.layout import Layout
from tdjax.engine.drivers.plan import Plan
from tdjax.engine.execute import prepared
from tdjax.engine.primitive import generated
from tdjax.engine.program.scoring import read_scoring
from tdjax.tracing.program import Program

GARNET = td.Garnet(10, 2, 2, 4, off_policy=True)
GRID = {"lam": [0, 0.4, 0.9], "alpha0": [0.003, 0.01, 0.03]}


def make(lam, alpha0):
    return td.TD(lam=lam, alpha=td.Harmonic(alpha0, 100))


class State(NamedTuple):
    weights: jax.Array


class Mine(td.Learner):
    alpha: float
    sort: bool = False

    def init(self, num_features):
        return State(jnp.zeros(num_features))

    def step(self, state, t):
        error = t.reward + (t.discount * t.next_features - t.features) @ state.weights
        change = self.alpha * error * t.features
        if self.sort:  # Too long a sort for generated code.
            change = jnp.sort(jnp.tile(change, 99))[::99]
        return State(state.weights + change)


def test_window_and_curve_equal_scores_of_single_runs():
    result = td.sweep(
        make, GRID, GARNET, seeds=3, steps=1500, window=(1023, 1026), curve=[0, 7, 1024, 1500]
    )
    assert result["error"].dims == ("lam", "alpha0", "seed")
    assert result["curve"].dims == ("lam", "alpha0", "seed", "step")
    mdp, data, learner = GARNET.draw(2), GARNET.sample(1500, seed=2), make(0.4, 0.03)
    states = jax.lax.scan(lambda s, t: (learner.step(s, t), s.weights), learner.init(4), data)
    weights = np.vstack([states[1], states[0].weights])
    errors = np.sqrt(((weights @ mdp.features.T - mdp.values()) ** 2).mean(1))
    one = result.sel(lam=0.4, alpha0=0.03, seed=2)
    close(one["weights"], weights[-1])
    close(one["error"], errors[1023:1027].mean())
    close(one["curve"], errors[[0, 7, 1024, 1500]])


@pytest.mark.parametrize(
    ("plan", "layout"),
    [
        (Plan((2, 2, 2), 64), Layout(1, 0, 2)),
        (Plan((3, 2, 3), 32), Layout(4, 6, 6)),
        (Plan((1, 3, 3), 128), Layout(8, 3, 0)),
        (Plan((3, 3, 4), 16), Layout(4, 1, 6)),
    ],
    ids=["no lanes", "settings", "both", "seeds"],
)
def test_every_layout_gives_the_plain_result(plan, layout, monkeypatch):
    options = {"seeds": 5, "steps": 90 + plan.chunk, "window": 0.5, "curve": "log", "points": 5}
    plain = td.sweep(make, GRID, GARNET, path="plain", **options)
    choose = generated.choose_layout
    monkeypatch.setattr(prepared, "make_plan", lambda *_: plan)
    monkeypatch.setattr(
        generated, "choose_layout", lambda *given: layout if given[0].xs else choose(*given)
    )
    fast = td.sweep(make, GRID, GARNET, **options)
    assert fast.attrs["path"] == "fast"
    xr.testing.assert_allclose(fast, plain, rtol=1e-9)


def test_a_seed_does_not_depend_on_its_company():
    few = td.sweep(make, {"lam": [0.4], "alpha0": [0.01]}, GARNET, seeds=[11, 3], steps=200)
    many = td.sweep(make, GRID, GARNET, seeds=12, steps=200)
    xr.testing.assert_allclose(few, many.sel(lam=[0.4], alpha0=[0.01], seed=[11, 3]), rtol=1e-10)


def test_new_values_and_a_fresh_function_compile_nothing():
    def run(scale, lams):
        def fresh(lam):
            return td.TD(lam=lam, alpha=td.Harmonic(0.01, scale))

        return td.sweep(fresh, {"lam": lams}, GARNET, seeds=2, steps=50)

    with Compiles() as first:
        before = run(10, [0, 1])
    with Compiles() as second:
        after = run(99.5, [0, 0.5])
    assert first.count > 0 and second.count == 0
    assert not np.allclose(before["weights"][0], after["weights"][0])


def test_a_number_can_be_fixed_in_one_sweep_and_swept_in_the_next():
    data = stream()
    fixed = td.sweep(lambda lam: td.TD(lam, alpha=0.1), {"lam": [0, 0.5]}, data)
    swept = td.sweep(td.TD, {"lam": [0, 0.5], "alpha": [0.1]}, data)
    close(fixed["weights"], swept["weights"].isel(alpha=0))


def test_a_changed_constant_in_a_metric_is_seen():
    for factor in (1.0, 2.0):
        shift = np.full(3, factor)
        result = td.sweep(td.LSTD, {}, stream(), metric=lambda e, s=shift: (e.weights * s).sum())
        close(result["error"], factor * result["weights"].sum("feature"))


def test_programs_that_differ_only_inside_a_branch_are_told_apart():
    def fingerprint(branch):
        return Program(
            lambda a, b: jax.lax.cond(a > 0, branch, jnp.add, a, b), 1.0, 2.0
        ).fingerprint

    branches = [
        lambda a, b: (a + b) - a,
        lambda a, b: (a + b) - b,
        lambda a, b: (a + b, a)[0],
        lambda a, b: (a + b, a)[1],
        lambda a, b: (a + b, 3.0 * jnp.ones(()))[1],
        lambda a, b: (a + b, 4.0 * jnp.ones(()))[1],
    ]
    assert len(set(map(fingerprint, branches))) == len(branches)
    assert fingerprint(branches[0]) == fingerprint(lambda x, y: (x + y) - x)


@hypothesis.settings(max_examples=200)
@hypothesis.given(
    st.lists(st.integers(1, 80), min_size=3, max_size=3),
    st.lists(st.integers(0, 80), max_size=3),
    st.integers(1, 7),
    st.integers(0, 3),
)
def test_stops_mark_the_same_steps_from_any_chunk(bounds, points, chunk, resumed):
    first, last, steps = sorted(bounds)
    points = [min(each, steps) for each in points]
    scoring = read_scoring(steps, (first, last), points, 2)
    for done in range(resumed * chunk, steps, chunk):
        stops = scoring.stops(done)
        for step in range(done + 1, min(done + chunk, steps) + 1):
            assert (stops.first <= step - done <= stops.last) == (first <= step <= last)
            assert (step - done in stops.curve) == (step in points)


def test_stops_beyond_32_bits_are_not_mistaken_for_near_ones():
    stops = read_scoring(2**33, (2**32 + 3, 2**33), [2**32 + 5], 2).stops
    assert stops(0).first > 10**9 and stops(0).curve[0] > 10**9
    assert (stops(2**32).first, stops(2**32).curve[0]) == (3, 5)


def test_a_diverged_run_is_flagged_kept_apart_and_never_wins():
    def constant(alpha):
        return td.TD(alpha=alpha)

    options = {"seeds": 4, "steps": 1000, "curve": [1000]}
    wild = td.sweep(constant, {"alpha": [0.01, 0.02, 50]}, GARNET, **options)
    tame = td.sweep(constant, {"alpha": [0.01, 0.02, 0.03]}, GARNET, **options)
    assert wild["diverged"].values.tolist() == [[False] * 4, [False] * 4, [True] * 4]
    assert np.isinf(wild["error"].mean("seed")[2]) and np.isinf(wild["curve"][2]).all()
    xr.testing.assert_equal(wild.isel(alpha=[0, 1]), tame.isel(alpha=[0, 1]))
    with pytest.raises(td.InputError, match="Every setting diverged on all"):
        td.best(wild.isel(alpha=[2]))


def test_a_finite_blow_up_is_flagged_but_large_rewards_are_not():
    mdp = td.FiniteMDP([[1.0]], [1e9], [[1.0]], 0.5)
    result = td.sweep(lambda alpha: td.TD(alpha=alpha), {"alpha": [0.5, 5]}, mdp, steps=40)
    assert np.isfinite(result["weights"]).all()
    assert result["diverged"].values.ravel().tolist() == [False, True]


def test_best_by_mean_and_by_median():
    errors = np.array([[1, 1, np.inf], [2, 2, 50], [3, 3, 3]])
    dims = ("x", "seed")
    result = xr.Dataset(
        {"error": (dims, errors), "diverged": (dims, np.isinf(errors))}, {"x": [5, 6, 7]}
    )
    assert (td.best(result), td.best(result, "median")) == ({"x": 7}, {"x": 5})
    with pytest.raises(td.InputError, match="by='median'"):
        td.best(result.isel(x=[0]))


def test_own_learner_takes_the_fast_path_or_says_why_not():
    options = {"data": td.Garnet(10, 2, 2, 4), "seeds": 2, "steps": 100}
    grid = {"alpha": np.linspace(0.01, 0.1, 40)}
    mine = td.sweep(Mine, grid, **options)
    assert (mine.attrs["path"], mine.attrs["fallback"]) == ("fast", "")
    close(mine["error"], td.sweep(lambda alpha: td.TD(alpha=alpha), grid, **options)["error"])
    odd = td.sweep(lambda alpha: Mine(alpha, True), grid, **options)
    assert odd.attrs["path"] == "plain" and "sort" in odd.attrs["fallback"]
    alone = td.fit(Mine(0.1, True), options["data"].sample(100, seed=1))
    close(odd["weights"][-1, 1], alone.weights)


def test_without_generated_code_a_sweep_runs_and_says_why(monkeypatch):
    def refuse():
        raise Unsupported("llvmlite cannot be loaded")

    data = stream(width=6)
    expected = td.fit(make(0.4, 0.01), data).weights
    monkeypatch.setattr(runtime, "check_available", refuse)
    result = td.sweep(make, GRID, data)
    close(result["weights"][1, 1, 0], expected)
    assert result.attrs["path"] == "plain" and "llvmlite" in result.attrs["fallback"]


@pytest.mark.parametrize("copies", [1, 99], ids=["generated", "left to XLA"])
def test_own_metric_with_a_sort_and_a_solve(copies):
    def median_error(estimate, mdp):
        return jnp.median(jnp.tile(jnp.abs(estimate.value(mdp.features) - mdp.values()), copies))

    mdp = random_mdp(terminal=[4])
    result = td.sweep(make, GRID, mdp, steps=60, metric=median_error, curve=[60])
    assert (result.attrs["path"], result.attrs["metric"]) == ("fast", "median_error")
    close(result["curve"][1, 1, 0, 0], median_error(td.fit(make(0.4, 0.01), mdp.sample(60)), mdp))


def test_text_python_logic_and_optax_schedules_in_the_grid():
    def picky(weighting, peak, length):
        return td.TD(0.5, weighting=weighting, alpha=optax.linear_schedule(peak, 0.0, length))

    grid, data = (
        {"weighting": ["target", "error"], "peak": [0.1, 0.2], "length": [10, 30]},
        stream(),
    )
    result = td.sweep(picky, grid, data)
    expected = td.fit(picky("error", 0.2, 10), data).weights
    close(result["weights"].sel(weighting="error", peak=0.2, length=10, seed=0), expected)
    kinds = td.sweep(lambda kind: kind(0.5), {"kind": [td.LSTD, td.BRM]}, rows(data, slice(30)))
    assert kinds["kind"].values.tolist() == ["LSTD", "BRM"]


@pytest.mark.filterwarnings("ignore:Every setting got")
def test_warm_starts():
    def frozen(weights):
        return td.sweep(
            make, {"lam": [0, 1], "alpha0": [0]}, GARNET, seeds=2, steps=5, weights=weights
        )

    close(frozen([1, 2, 3, 4])["weights"][1, 0, 1], [1, 2, 3, 4])
    drawn = frozen(jax.random.normal)["weights"].values
    assert (drawn[0] == drawn[1]).all() and (drawn[0, 0, 0] != drawn[0, 0, 1]).all()


@pytest.mark.parametrize("path", ["fast", "plain"])
def test_pure_function_under_jit_and_grad(path):
    options = {"seeds": 3, "steps": 150, "window": 0.2, "curve": [0, 70], "path": path}

    def run(alphas):
        arrays = td.sweep_arrays(make, GRID | {"alpha0": alphas}, GARNET, **options)
        return arrays["error"].sum(), arrays

    alphas = jnp.array(GRID["alpha0"])
    slopes, arrays = jax.jit(jax.grad(run, has_aux=True))(alphas)
    labelled = td.sweep(make, GRID, GARNET, **options)
    for name, values in labelled.items():
        close(arrays[name], values, rtol=1e-9)
    nudged = td.sweep(make, GRID | {"alpha0": alphas + 1e-8}, GARNET, **options)
    close(slopes, (nudged["error"].values - labelled["error"].values).sum((0, 2)) / 1e-8, rtol=1e-3)


@pytest.mark.float32
def test_float32_sweep_is_close_to_float64():
    options = {"seeds": 2, "steps": 3000, "window": 1}
    single = td.sweep(make, GRID, GARNET, **options)
    with jax.enable_x64(True):
        double = td.sweep(make, GRID, GARNET, **options)
    assert (single["error"].dtype, double["error"].dtype) == (np.float32, np.float64)
    close(single["error"], double["error"], rtol=1e-3)


def test_save_and_load(tmp_path):
    result, path = td.sweep(make, GRID, GARNET, seeds=12, steps=200), tmp_path / "result.nc"
    td.save(result, path)
    loaded = td.load(path)
    xr.testing.assert_equal(loaded, result)
    assert loaded.attrs["format_version"] == 2 and td.best(loaded) == td.best(result)
    with pytest.raises(td.InputError, match="already exists"):
        td.save(result, path)
    loaded.assign_attrs(format_version=99).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(td.InputError, match="Upgrade"):
        td.load(path)
    path.write_text("not netCDF")
    with pytest.raises(td.InputError, match="damaged"):
        td.load(path)
