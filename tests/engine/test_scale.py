"""Sparse features, rounding, saved states, refusals, and several devices and hosts."""

import os
import socket
import subprocess
import sys
import textwrap
import warnings

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import ROOT, Compiles, close, forward_view, rows, stream, trees_close

import tdjax as td
from tdjax.numerics.count import Count


def sparse_stream(size, steps=200, seen=600):
    indices = np.random.default_rng(0).integers(-1, seen, (steps + 1, 16))
    return stream(steps=steps)._replace(
        features=td.Sparse(indices[:-1], size), next_features=td.Sparse(indices[1:], size)
    )


@pytest.mark.parametrize("lam", [0, 0.7])
@pytest.mark.parametrize(
    "kind", [td.TD, td.GBRM, td.ImplicitTD, td.EmphaticTD, td.TDRC, td.GTD2, td.HybridTD]
)
def test_a_hundred_thousand_sparse_features_equal_dense_ones(kind, lam):
    learner = kind(lam, alpha=0.01, **{"beta": 0.01} if kind in (td.GTD2, td.HybridTD) else {})
    narrow = sparse_stream(600)
    dense = narrow._replace(
        features=narrow.features.dense(), next_features=narrow.next_features.dense()
    )
    weights = td.fit(learner, sparse_stream(100_000)).weights
    close(weights[:600], td.fit(learner, dense).weights, atol=1e-12)
    assert weights[:600].any() and not weights[600:].any()


def test_a_sweep_without_traces_equals_a_fit():
    learner, data = td.TDC(alpha=0.01, beta=0.01), sparse_stream(100_000)

    result = td.sweep(lambda alpha: td.TDC(alpha=alpha, beta=0.01), {"alpha": [0.001, 0.01]}, data)
    close(result["weights"][1, 0], td.fit(learner, data).weights, atol=1e-12)
    with pytest.raises(td.InputError, match="An index lies in 0 to 99"):
        td.fit(learner, sparse_stream(100))


def test_fit_on_other_lengths_and_values_compiles_nothing():
    td.fit(td.LSPE(0.5), stream(steps=70))
    with Compiles() as second:
        td.fit(td.LSPE(0.9), stream(steps=200))
    assert second.count == 0


@pytest.mark.parametrize("kind", [td.LSTD, td.LSPE, td.FPKF, td.BRM])
def test_float32_is_right_or_warns(kind):
    data = jax.tree.map(np.asarray, td.Garnet(30, 2, 2, 8).sample(10_000))
    mixes = {
        "plain": np.eye(8),
        "large": 100 * np.eye(8),
        "dependent": np.eye(8, 9) + np.eye(8)[:, :1] * np.eye(9)[8],
    }
    for name, mix in mixes.items():
        double = data._replace(features=data.features @ mix, next_features=data.next_features @ mix)
        single = double._replace(features=double.features.astype(np.float32))
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            values = td.fit(kind(0.5), single).value(double.features[:100])
        assert any("Enable float64" in str(each.message) for each in heard) == (name != "plain")
        exact = td.fit(kind(0.5), double).value(double.features[:100])
        if name == "plain":
            close(values, exact, rtol=0.01)
        elif kind is td.LSTD:  # The remedy that the warning names.
            close(td.fit(td.BatchLSTD(0.5), single).value(double.features[:100]), exact, atol=0.01)
            with pytest.warns(td.TdjaxWarning, match="in 2 of 2 runs"):
                td.sweep(kind, {"lam": [0, 0.5]}, single)


@pytest.mark.parametrize("kind", [td.BatchLSTD, td.VarianceLSTD, td.MonteCarlo])
def test_a_needed_direction_that_float32_drops_is_warned_of(kind):
    x = np.random.default_rng(0).normal(size=500)

    def data(dtype, *columns):
        features = np.stack([np.ones(500), *columns], 1).astype(dtype)
        return td.Transition(features, 1 + 2 * x, features, discount=0)

    far, twins = data(np.float32, x + 2000), data(np.float32, x, 1 + 0.7 * x)
    with pytest.warns(td.TdjaxWarning, match="no solution in float32"):
        lost = td.fit(kind(), far)
    assert lost.unsolved and np.abs(lost.value(far.features) - far.reward).max() > 1
    with pytest.warns(td.TdjaxWarning, match="no solution in float32 in 2 of 2 runs"):
        td.sweep(kind, {"ridge": [0, 1e-6]}, far)
    for sound in (twins, data(np.float64, x + 2000)):
        estimate = td.fit(kind(), sound)
        assert not estimate.unsolved
        close(estimate.value(sound.features), sound.reward, atol=1e-4)


def test_brm_survives_huge_traces_in_float64_and_warns_in_float32():
    problem = td.Garnet(100, 4, 3, 20, off_policy=True)
    for seed in range(4):
        data = jax.tree.map(np.asarray, problem.sample(10_000, seed))
        rows, returns = forward_view(data, lam=1)
        ridge = np.eye(20) * 1e-3**0.5
        exact = np.linalg.lstsq(np.vstack([rows, ridge]), np.append(returns, np.zeros(20)))[0]
        estimate = td.fit(td.BRM(1), data)
        error = np.abs(estimate.weights - exact).max() / np.abs(exact).max()
        assert error < estimate.rounding < 0.02
    with pytest.warns(td.TdjaxWarning, match="its trace is large"):
        td.fit(td.BRM(1), data._replace(features=data.features.astype(np.float32)))


def test_the_rounding_estimate_follows_the_error_of_spoilt_float32_runs():
    # Which runs are spoilt depends on the order of the sums, and so on the processor.
    problem, spoilt = td.Garnet(100, 4, 3, 20, off_policy=True), 0
    for seed in (0, 24, 54):
        data = jax.tree.map(np.asarray, problem.sample(10_000, seed))
        for lam in (0.9, 0.95, 1):
            exact = td.fit(td.LSTD(lam), data).weights
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always")
                single = td.fit(td.LSTD(lam), data._replace(features=data.features.astype("f")))
            error = np.linalg.norm(single.weights - exact) / np.linalg.norm(exact)
            assert error < 0.005 or single.rounding > error / 5
            assert ["lost its accuracy" in str(each.message) for each in heard] == [True] * int(
                single.rounding > 0.02
            )
            spoilt += error > 0.005
    assert spoilt


@pytest.mark.parametrize("kind", [td.LSTD, td.LSPE, td.FPKF, td.BRM, td.EmphaticLSTD])
def test_the_probe_follows_the_matrix_that_is_inverted(kind):
    data = td.Garnet(20, 2, 2, 5, off_policy=True).sample(300)
    learner = kind(0.5, initial_scale=1.0)
    state = td.run(learner, data)
    assert learner.estimate(state).rounding < 1e-9
    spoilt = jax.tree.map_with_path(
        lambda path, x: 1.01 * x if path[-1].name == "inverse" else x, state
    )
    close(learner.estimate(spoilt).rounding, 0.01, rtol=1e-4)


def test_fpkf_in_float32_stays_close_off_policy():
    data = jax.tree.map(np.asarray, td.Garnet(100, 4, 3, 20, off_policy=True).sample(10_000))
    single = td.fit(td.FPKF(1), data._replace(features=data.features.astype(np.float32)))
    close(single.weights, td.fit(td.FPKF(1), data).weights, atol=1e-3)


@pytest.mark.parametrize(
    "learner",
    [
        td.TDC(0.5, alpha=optax.adam(0.01), beta=td.Harmonic(0.1, 10)),
        td.BRM(0.5),
        td.MomentLSTD(0.5),
        td.EmphaticTD(alpha=0.01),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_a_saved_state_continues_as_if_it_never_stopped(learner, tmp_path):
    data, path = stream(), tmp_path / "state.nc"
    td.save(td.run(learner, rows(data, slice(17))), path)
    continued = td.run(learner, rows(data, slice(17, None)), td.load(path, like=learner.init(3)))
    trees_close(continued, td.run(learner, data), rtol=1e-12, atol=1e-14)
    for message, like in (("like=", None), ("same learner", learner.init(4))):
        with pytest.raises(td.InputError, match=message):
            td.load(path, like=like)
    with jax.enable_x64(False), pytest.raises(td.InputError, match="saved in float64"):
        td.load(path, like=learner.init(3))


@pytest.mark.float32
def test_an_optax_schedule_past_the_int32_limit():
    learner = td.TD(alpha=optax.exponential_decay(1.0, 2**30, 0.5))
    state = learner.init(1)._replace(steps=Count.of(2**33))
    close(
        td.fit(learner, td.Transition([[1.0]], 1.0, [[1.0]], 0.0), state).weights,
        [2.0**-8],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (10**6, {}, "at least"),
        (2, {"seeds": 2**32}, "at least"),
        (
            1000,
            {"seeds": 1000, "curve": "linear", "points": 1000},
            "8,0.* GB, most of it for curve",
        ),
    ],
)
def test_results_that_cannot_fit_are_refused(values, options, message):
    grid = {"lam": np.arange(values) / values, "alpha": np.arange(values) / values}
    with pytest.raises(td.InputError, match=message):
        td.sweep(td.TD, grid, td.Garnet(5, 2, 2, 3), steps=1000, **options)


SWEEP = """
def run(seeds, path):
    grid = {"lam": [0, 0.5, 0.9], "alpha": [0.01, 0.03]}
    return td.sweep(td.TD, grid, td.Garnet(8, 2, 2, 3), seeds=seeds, steps=60, curve=[9], path=path)
"""


def python(code, **environment):
    start = "import jax, tdjax as td; jax.config.update('jax_enable_x64', True)"
    code = start + SWEEP + textwrap.dedent(code)
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | environment)


def on_one_device(seeds):
    names = {"td": td}
    exec(SWEEP, names)
    return names["run"](seeds, "plain")


def test_four_devices_equal_one(tmp_path):
    code = f"""
        from tdjax.engine.execute import tasks
        shard, spread = tasks.shard, []
        def watched(*arguments):
            placed = shard(*arguments)
            spread.append(any(not x.sharding.is_fully_replicated for x in jax.tree.leaves(placed)))
            return placed
        tasks.shard = watched
        for seeds in (7, 2):
            td.save(run(seeds, "plain"), f"{tmp_path}/{{seeds}}.nc")
        from engine import on_a_mesh
        on_a_mesh.check_a_mesh_does_not_change_later_calls()
        on_a_mesh.check_shard_map()
        assert jax.device_count() == 4 and len(spread) == 2 and all(spread)
    """
    assert python(code, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=str(ROOT / "tests")).wait(300) == 0
    for seeds in (7, 2):
        xr.testing.assert_allclose(
            td.load(tmp_path / f"{seeds}.nc"), on_one_device(seeds), rtol=1e-12
        )


def test_two_processes_launched_as_slurm_does_equal_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    job |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    code = f"""
        from tdjax.cli.main import main
        changes = ['only=["small_on", "TD"]', "seeds=4", "steps=50", "report.sensitivity=[]"]
        command = ["run", "survey_tables", "--out", "{tmp_path}/study", "--distributed"]
        assert main(command + ["--set=" + each for each in changes]) == 0
        assert jax.process_count() == 2
        td.save(run(40, "fast"), f"{tmp_path}/{{jax.process_index()}}.nc")
    """
    processes = [python(code, **job, SLURM_PROCID=rank, SLURM_LOCALID=rank) for rank in "01"]
    try:
        assert [each.wait(180) for each in processes] == [0, 0]
    finally:
        for each in processes:
            each.kill()
    for rank in (0, 1):
        xr.testing.assert_allclose(td.load(tmp_path / f"{rank}.nc"), on_one_device(40), rtol=1e-10)
    assert np.isfinite(td.load(tmp_path / "study")["small_on/TD"]["weights"]).all()
    assert not (tmp_path / "study/unfinished").exists()
