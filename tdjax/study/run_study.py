"""Running a config from start to end."""

import contextlib
import functools
import importlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from tdjax.engine.execute import checkpoint
from tdjax.engine.execute.checkpoint import CheckpointStore, Identity
from tdjax.engine.execute.devices import wait_for_hosts
from tdjax.engine.execute.labelled import run_labelled
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.results.dataset import Config, choosing_on
from tdjax.results.save import saving
from tdjax.study import config as configs
from tdjax.study.changes import apply_changes
from tdjax.study.keys import check_layout
from tdjax.study.prepare import prepared
from tdjax.study.report import protect_outputs, write_report
from tdjax.system.cores import count_cores
from tdjax.system.garbage import fewer_collections
from tdjax.system.interrupts import interruptible
from tdjax.system.memory import check_fits
from tdjax.system.progress import progress_bar
from tdjax.system.second_process import Begin, in_this_process, second_process
from tdjax.system.versions import versions
from tdjax.system.workers import in_background
from tdjax.tracing.digest import digest

if TYPE_CHECKING:
    import xarray as xr

_CHECKPOINT = "unfinished"
# Saving takes about 0.07 s a sweep. A second process needs its own copy of the results.
_FEWEST_SAVED_APART, _MOST_BYTES_SAVED_APART = 8, 2**27
# These load while the sweeps run, as afterwards they would leave the other cores idle.
_FOR_THE_REPORT = ("scipy.special", "tdjax.study.figures", "matplotlib.backends.backend_pdf")


@interruptible()
@fewer_collections()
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
    with (
        _saver(settings, folder) as begin,
        prepared(settings, list(changes or {}), path.parent) as sweeps,
    ):
        size = sum(each.bytes for each in sweeps.values())
        check_fits(sum(each.runs for each in sweeps.values()), size, " in all")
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
            study = _run(sweeps, store, attributes, choose_on, progress, _FOR_THE_REPORT)
            if jax.process_index() == 0:
                begin = begin if size < _MOST_BYTES_SAVED_APART else in_this_process
                with saving(study, folder / "results.nc", True, begin):
                    write_report(study, folder)
            wait_for_hosts()
            checkpoint.clear(folder / _CHECKPOINT)
        return study


def _saver(config: Config, folder: Path | None) -> contextlib.AbstractContextManager[Begin]:
    """Where the results are encoded. A second process does that while this one draws."""
    sweeps = len(config["learners"]) * len(config["cases"])
    if folder and sweeps >= _FEWEST_SAVED_APART and count_cores() > 1:
        return second_process(["xarray", "h5netcdf", "h5py", "tdjax.results.netcdf"])
    return contextlib.nullcontext(in_this_process)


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
    imports: Sequence[str] = (),
) -> "xr.DataTree":
    """The sweeps with the most updates go first, and keep the cores busy while others compile."""
    total = sum(sweep.updates for sweep in sweeps.values())
    order = sorted(enumerate(sweeps.values()), key=lambda each: -each[1].updates)
    first, *later = (sweep.compile for _, sweep in order)
    loading = [functools.partial(importlib.import_module, name) for name in ("xarray", *imports)]
    jobs = [first, loading[0], *later, *loading[1:]]
    with in_background(jobs, 1), progress_bar(total, "updates", progress) as tick:
        results = {
            number: choosing_on(run_labelled(sweep, tick, store.within(number)), choose_on)
            for number, sweep in order
        }

    import xarray as xr

    study = xr.DataTree.from_dict({name: results[number] for number, name in enumerate(sweeps)})
    study.attrs = attributes
    return study
