"""What format 1 gained in its second release still opens, and means what it meant.

That is the later learners' states, results of control and of episodes, and their checkpoints.
Never rewrite these files. `write` shows how commit 55a970f made them.
"""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import close, rows, stream, trees_close

import tdjax as td

FOLDER = Path(__file__).with_name("data") / "format-1" / "control"
LEARNERS = {
    "CenteredTD": td.CenteredTD(0.5, alpha=0.1),
    "GPTD": td.GPTD(),
    "NStepTD": td.NStepTD(3, alpha=0.1),
    "SwiftTD": td.SwiftTD(0.5, alpha=0.05),
    "TIDBD": td.TIDBD(0.5, alpha=0.05),
}
STEPS = stream(steps=8, off_policy=False)
SPARSE_SWIFT = td.SwiftTD(0.5, alpha=0.05, horizon=64)
ACTIVE = td.Sparse(np.arange(101)[:, None] * 7 % 90, 512)
SPARSE_STEPS = td.Transition(ACTIVE[:-1], np.cos(np.arange(100)), ACTIVE[1:], np.full(100, 0.9))
SPARSE_STEPS = SPARSE_STEPS._replace(rho=np.ones(100), last=np.zeros(100, bool))
POINTS = np.random.default_rng(0).random((40, 3))
COLUMNS = {"left": np.tile(np.arange(61), 4), "side": np.arange(244) % 13}


def control(**options):
    cliff = td.Control(td.CliffWalking(), td.features.OneHot(48), "expected", time_limit=30)
    options |= {"seeds": 2, "episodes": 4, "curve": [2, 4], "weights": jax.random.normal}
    return td.sweep(td.TD, {"alpha": [0.1, 0.5]}, cliff, metric=["return", "length"], **options)


def episodes(**options):
    def walk(discount):
        moves = [[0.2, 0.5, 0.3], [0.4, 0.1, 0.5], [0, 0, 0]]
        return td.FiniteMDP(moves, [1, -2, 0], np.eye(3), discount, terminal=[2])

    settings = [
        {"n": n, "alpha": 0.1, "discount": discount} for n in (1, 2) for discount in (0.5, 1)
    ]
    metrics = {"RMS, unweighted": "rms", "first": lambda estimate, _: estimate.weights[0]}
    options |= {"seeds": 2, "episodes": 6, "window": 0.5, "goal": {"first": "max"}}
    return td.sweep(td.NStepTD, settings, walk, metric=metrics, **options)


def states(steps):
    found = {name: td.run(each, rows(STEPS, slice(steps))) for name, each in LEARNERS.items()}
    return found | {"sparse": td.run(SPARSE_SWIFT, rows(SPARSE_STEPS, slice(20 * steps)))}


def test_the_later_learners_go_on_from_their_states():
    like = {name: each.init(3) for name, each in LEARNERS.items()}
    stored = td.load(FOLDER / "states.nc", like=like | {"sparse": SPARSE_SWIFT.init(512)})
    went_on = {n: td.run(x, rows(STEPS, slice(4, None)), stored[n]) for n, x in LEARNERS.items()}
    went_on["sparse"] = td.run(SPARSE_SWIFT, rows(SPARSE_STEPS, slice(80, None)), stored["sparse"])
    trees_close(went_on, states(8), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("sweep", [control, episodes])
def test_a_result_and_its_checkpoint(sweep, tmp_path):
    stored = td.load(FOLDER / f"{sweep.__name__}.nc")
    copy = shutil.copytree(FOLDER / sweep.__name__, tmp_path / "checkpoint")
    pieces = {path: path.read_bytes() for path in copy.glob("*done*")}
    resumed = sweep(checkpoint=copy)
    xr.testing.assert_allclose(resumed, stored)
    assert pieces and pieces == {path: path.read_bytes() for path in copy.glob("*done*")}
    for name in ("metrics", "goals", "problem_keys", "unbatched", "episodes", "goal"):
        assert stored.attrs.get(name) == resumed.attrs.get(name)
    for metric in resumed.attrs["metrics"]:
        pd.testing.assert_frame_equal(*(td.table(x, metric=metric) for x in (stored, resumed)))


def test_a_checkpoint_from_the_middle_of_a_run(tmp_path):
    copy = shutil.copytree(FOLDER / "interrupted", tmp_path / "checkpoint")
    xr.testing.assert_allclose(control(checkpoint=copy), td.load(FOLDER / "control.nc"))


def test_a_predictor_with_tiles_keeps_its_values_on_the_edges_too():
    stored = td.load(FOLDER / "expected.nc", like={"values": np.zeros(244), "tiles": POINTS})
    close(td.load(FOLDER / "estimate.nc").value(COLUMNS), stored["values"], rtol=1e-12)
    tiles = td.features.Tiles(0, 1, [4, 4, 4], 3, offsets="odd")
    np.testing.assert_array_equal(tiles.indices(POINTS), stored["tiles"])


def write():
    from unittest import mock

    from tdjax.engine.execute import checkpoint, tasks

    FOLDER.mkdir()
    td.save(states(4), FOLDER / "states.nc")
    for sweep in (control, episodes):
        td.save(sweep(checkpoint=FOLDER / sweep.__name__), FOLDER / f"{sweep.__name__}.nc")
    real = checkpoint.CheckpointStore.write

    def snapshots_only(store, name, arrays):
        if name.startswith("done"):
            raise KeyboardInterrupt
        real(store, name, arrays)

    with (
        mock.patch.object(tasks, "SNAPSHOT_SECONDS", -1),
        mock.patch.object(checkpoint.CheckpointStore, "write", snapshots_only),
        pytest.raises(KeyboardInterrupt),
    ):
        control(checkpoint=FOLDER / "interrupted")
    log = pd.DataFrame(COLUMNS | {"episode": np.arange(244) // 61, "reward": np.sin(range(244))})
    options = {"features": list(COLUMNS), "feature_map": "tiles", "map_size": 15, "lam": 0}
    with pytest.warns(td.TdjaxWarning):
        td.evaluate(log, discount=0.5, ends="terminated", out=FOLDER / "log", **options)
    (FOLDER / "log/estimate.nc").rename(FOLDER / "estimate.nc")
    shutil.rmtree(FOLDER / "log")
    values = td.load(FOLDER / "estimate.nc").value(COLUMNS)
    tiles = td.features.Tiles(0, 1, [4, 4, 4], 3).indices(POINTS)
    td.save({"values": values, "tiles": tiles}, FOLDER / "expected.nc")
    for lock in FOLDER.glob("*/.lock-0"):
        lock.unlink()
