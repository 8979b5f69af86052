"""Running a config from start to end."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from tdjax.engine.execute import checkpoint
from tdjax.engine.execute.checkpoint import CheckpointStore, Identity
from tdjax.engine.execute.devices import wait_for_hosts
from tdjax.engine.execute.labelled import run_labelled
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.results.dataset import choosing_on
from tdjax.results.save import save
from tdjax.study import config as configs
from tdjax.study.changes import apply_changes
from tdjax.study.keys import check_layout
from tdjax.study.prepare import prepared
from tdjax.study.report import protect_outputs, write_report
from tdjax.system.cores import count_cores
from tdjax.system.interrupts import interruptible
from tdjax.system.memory import check_fits
from tdjax.system.progress import progress_bar
from tdjax.system.versions import versions
from tdjax.system.workers import in_background
from tdjax.tracing.digest import digest

if TYPE_CHECKING:
    import xarray as xr

_CHECKPOINT = "unfinished"


@interruptible()
def run_study(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, object] | None = None,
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
    apply_changes(settings, changes or {})
    check_layout(settings)
    settings.setdefault("title", path.stem)
    folder = None if out is None else Path(out)
    _protect(folder, overwrite)
    with prepared(settings, list(changes or {}), path.parent) as sweeps:
        runs = sum(each.runs for each in sweeps.values())
        check_fits(runs, sum(each.bytes for each in sweeps.values()), " in all")
        resolved = json.dumps(settings, ensure_ascii=False, default=_as_json)
        attributes = {"config": resolved, "config_text": text, "versions": versions()}
        choose_on = settings.get("report", {}).get("choose_on", 0)
        if folder is None:
            return _run(sweeps, CheckpointStore(), attributes, choose_on, progress)
        with checkpoint.claim(folder):
            _protect(folder, overwrite)  # Another run may have finished here meanwhile.
            parts = zip(*(each.identity for each in sweeps.values()))
            identity = Identity(*(digest(list(sweeps), part) for part in parts))
            remedy = "choose another --out, or add --overwrite"
            store = checkpoint.open_store(folder / _CHECKPOINT, identity, remedy, overwrite)
            study = _run(sweeps, store, attributes, choose_on, progress)
            if jax.process_index() == 0:
                save(study, folder / "results.nc", overwrite=True)
                write_report(study, folder)
            wait_for_hosts()
            checkpoint.clear(folder / _CHECKPOINT)
        return study


def _as_json(value: object) -> object:
    """An array is written in full, since td.combine compares what the stored configs say."""
    return value.tolist() if isinstance(value, np.ndarray | jax.Array) else str(value)


def _protect(folder: Path | None, overwrite: bool) -> None:
    """Refuse to replace a finished study. The files of an interrupted one may be replaced."""
    if folder and not overwrite and not checkpoint.is_unfinished(folder / _CHECKPOINT):
        protect_outputs(folder)


def _run(
    sweeps: dict[str, PreparedSweep],
    store: CheckpointStore,
    attributes: dict[str, str],
    choose_on: int,
    progress: bool,
) -> "xr.DataTree":
    total = sum(sweep.updates for sweep in sweeps.values())
    compiling = in_background([sweep.compile for sweep in sweeps.values()], min(count_cores(), 2))
    with compiling, progress_bar(total, "updates", progress) as tick:
        results = {
            name: choosing_on(run_labelled(sweep, tick, store.within(number)), choose_on)
            for number, (name, sweep) in enumerate(sweeps.items())
        }

    import xarray as xr

    study = xr.DataTree.from_dict(results)
    study.attrs = attributes
    return study
