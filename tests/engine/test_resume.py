"""Real interruptions of the real command."""

import os
import signal
import subprocess
import sys
import time

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from helpers import forced_plan

import tdjax as td
from tdjax.cli.main import main
from tdjax.engine.execute import checkpoint, prepared, tasks
from tdjax.engine.execute.checkpoint import CheckpointStore

CONFIG = """
seeds = 48
steps = 100_000
window = 0.5
[cases.small]
problem = { type = "Garnet", states = 30, actions = 2, branching = 2, features = 8 }
[learners.TD]
lam = [0, 0.2, 0.4, 0.6, 0.8]
alpha = "$alpha"
grid.alpha = { type = "numpy:geomspace", start = 1e-4, stop = 0.1, num = 80 }
[report]
sensitivity = []
"""


def test_the_command_survives_ctrl_c_kill_a_rival_and_a_full_disk(tmp_path, capsys):
    config, out = tmp_path / "study.toml", tmp_path / "out"
    config.write_text(CONFIG)
    arguments = ["run", str(config), "--out", str(out)]

    def launch(first="", **options):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        command = [
            sys.executable,
            "-c",
            f"{first}\nimport tdjax.cli.main as m; m.launch()",
            *arguments,
        ]
        return subprocess.Popen(
            command, env=environment, stderr=subprocess.PIPE, text=True, **options
        )

    def pieces():
        return {path: path.stat().st_mtime_ns for path in out.glob("unfinished/*done*.npz")}

    def until_a_new_piece():
        # A shell starts background jobs, and so perhaps these tests, with Ctrl-C ignored.
        hear = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        before, process = len(pieces()), launch(hear)
        while len(pieces()) == before:
            assert process.poll() is None, process.communicate()
            time.sleep(0.005)
        return process

    process = until_a_new_piece()
    process.send_signal(signal.SIGSTOP)
    assert main(arguments) == 2 and "Another run is writing" in capsys.readouterr().err
    process.kill()
    process.communicate()
    kept = pieces()
    assert (
        main([*arguments, "--set", "window=0.4"]) == 2 and "other work" in capsys.readouterr().err
    )

    process = until_a_new_piece()
    process.send_signal(signal.SIGINT)
    assert "the same command resumes" in process.communicate()[1] and process.returncode == 130

    # A limit on file size fails a write part of the way through, as a full disk does.
    process = launch("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))")
    error = process.communicate()[1]
    assert process.returncode == 1 and "resumes" in error and "Traceback" not in error
    assert kept.items() <= pieces().items() and not (out / "results.nc").exists()

    assert main(arguments) == 0 and not (out / "unfinished").exists()
    xr.testing.assert_equal(td.load(out)["small/TD"], td.run_study(config)["small/TD"])


def sweep(folder, alpha=0.01, steps=3700):
    return td.sweep(
        td.TD, {"alpha": [alpha]}, td.Garnet(8, 2, 2, 3), steps=steps, window=1, checkpoint=folder
    )


@forced_plan(1, chunk=1000)
def test_one_long_run_resumes_from_its_middle(tmp_path, monkeypatch):
    write, written = CheckpointStore.write, []

    def failing(self, name, arrays):
        if len(written) == 3:
            raise OSError("No space left on device")
        written.append(arrays["done"])
        write(self, name, arrays)

    monkeypatch.setattr(tasks, "SNAPSHOT_SECONDS", -1)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(CheckpointStore, "write", failing)
        sweep(tmp_path)
    assert written == [1000, 2000, 3000]
    monkeypatch.setattr(
        CheckpointStore,
        "write",
        lambda *given: (written.append(given[2].get("done")), write(*given)),
    )
    xr.testing.assert_identical(sweep(tmp_path), sweep(None))
    assert written[3:] == [None]


def test_finished_pieces_are_reused_and_other_work_is_refused(tmp_path, monkeypatch):
    first = sweep(tmp_path)
    for change in ({"alpha": 0.02}, {"steps": 3701}):
        with pytest.raises(td.InputError, match="pieces of other work"):
            sweep(tmp_path, **change)
    run_tasks, counts = prepared.run_tasks, []
    monkeypatch.setattr(
        prepared, "run_tasks", lambda *given: (counts.append(len(given[3])), run_tasks(*given))[1]
    )
    xr.testing.assert_identical(sweep(tmp_path), first)
    next(tmp_path.glob("*done*.npz")).write_bytes(np.zeros(9).tobytes())
    xr.testing.assert_identical(sweep(tmp_path), first)
    assert counts == [0, 1]


def test_pieces_of_another_version_are_kept_if_they_come_out_the_same(tmp_path, monkeypatch):
    class TD(td.TD):
        """The same learner as an upgrade might trace it, or with a corrected rule."""

        factor: float = eqx.field(static=True, default=1.0)

        def step(self, state, t):
            return super().step(state, t._replace(reward=t.reward * self.factor + 0 * t.rho))

    def upgraded(factor):
        problem = td.Garnet(8, 2, 2, 3)
        make = lambda alpha: TD(alpha=alpha, factor=factor)  # noqa: E731
        return td.sweep(make, {"alpha": [0.01]}, problem, steps=3700, window=1, checkpoint=tmp_path)

    first = sweep(tmp_path)
    with pytest.raises(td.InputError, match="pieces of other work"):
        upgraded(1.0)
    monkeypatch.setattr(checkpoint, "software", lambda: "a later version")
    xr.testing.assert_equal(upgraded(1.0), first)
    with pytest.raises(td.InputError, match="come out differently now"):
        upgraded(0.5)
    with pytest.raises(td.InputError, match="pieces of other work"):
        sweep(tmp_path, alpha=0.02)
