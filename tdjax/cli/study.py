"""Running a config from start to end."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from tdjax.cli import config as configs
from tdjax.cli.design import at, check_layout, requests_of
from tdjax.core.files import refuse_to_overwrite
from tdjax.core.interrupts import interruptible
from tdjax.core.memory import check_fits
from tdjax.core.progress import progress_bar
from tdjax.core.versions import versions
from tdjax.report.folder import OUTPUTS, write_report
from tdjax.storage import save
from tdjax.sweep import checkpoint
from tdjax.sweep.checkpoint import Identity, Pieces
from tdjax.sweep.devices import wait_for_hosts
from tdjax.sweep.labelled import labelled
from tdjax.sweep.prepared import Sweep
from tdjax.sweep.threads import count_cores, in_threads

if TYPE_CHECKING:
    import xarray as xr

_PIECES = "unfinished"


@interruptible()
def run_study(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> "xr.DataTree":
    """Run a config as `tdjax run` does. `study["case/learner"]` is the result of one sweep.

    Args:
        config: a TOML file, or the name of a shipped one.
        out: a folder for the results, summary, plots and report. Nothing is written without it.
            After an interruption the same call resumes.
        changes: new values by dotted key, as with `--set`.
        overwrite: whether to replace earlier results in `out`.
        progress: whether to show a bar in a terminal or notebook.
    """
    path = configs.find(config)
    settings, text = configs.read(path)
    for key, value in (changes or {}).items():
        configs.change(settings, key, value)
    check_layout(settings)
    settings.setdefault("title", path.stem)
    with jax.enable_x64(settings.get("precision", "float64") == "float64"):
        folder = None if out is None else Path(out)
        _protect(folder, overwrite)
        sweeps = {}
        with _importable(path.parent):
            for (case, label), request in requests_of(settings).items():
                with at(f"cases.{case}, learners.{label}"):
                    sweeps[f"{case}/{label}"] = Sweep(request)
        runs = sum(each.runs for each in sweeps.values())
        check_fits(runs, sum(each.bytes for each in sweeps.values()), " in all")
        resolved = json.dumps(settings, ensure_ascii=False, default=str)
        notes = {"config": resolved, "config_text": text, "versions": versions()}
        if folder is None:
            return _run(sweeps, Pieces(), notes, progress)
        with checkpoint.claim(folder):
            _protect(folder, overwrite)  # Another run may have finished here meanwhile.
            parts = zip(*(each.identity for each in sweeps.values()))
            identity = Identity(*(checkpoint.digest(list(sweeps), part) for part in parts))
            remedy = "choose another --out, or add --overwrite"
            pieces = checkpoint.open_pieces(folder / _PIECES, identity, remedy, overwrite)
            study = _run(sweeps, pieces, notes, progress)
            if jax.process_index() == 0:
                save(study, folder / "results.nc", overwrite=True)
                write_report(study, folder)
            wait_for_hosts()
            checkpoint.clear(folder / _PIECES)
        return study


def _protect(folder: Path | None, overwrite: bool) -> None:
    """What an unfinished run left is not yet a result."""
    if folder and not overwrite and not checkpoint.is_unfinished(folder / _PIECES):
        for name in OUTPUTS:
            refuse_to_overwrite(folder / name, "Choose another --out, or add --overwrite.")


def _run(
    sweeps: dict[str, Sweep], pieces: Pieces, notes: dict[str, str], progress: bool
) -> "xr.DataTree":
    # All first: compiling holds Python's lock, and would starve the threads that run.
    with progress_bar(len(sweeps), "programs", progress) as tick:
        for _ in in_threads(Sweep.compile, sweeps.values(), count_cores()):
            tick(1)
    total = sum(sweep.updates for sweep in sweeps.values())
    with progress_bar(total, "updates", progress) as tick:
        results = {
            name: labelled(sweep, tick, pieces.within(number))
            for number, (name, sweep) in enumerate(sweeps.items())
        }

    import xarray as xr

    study = xr.DataTree.from_dict(results)
    study.attrs = notes
    return study


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let a config name a module that lies beside it."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
