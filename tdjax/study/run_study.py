"""Running a config from start to end."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from tdjax.engine.execute import checkpoint
from tdjax.engine.execute.checkpoint import CheckpointStore, Identity
from tdjax.engine.execute.devices import wait_for_hosts
from tdjax.engine.execute.labelled import run_labelled
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.engine.execute.threads import in_background
from tdjax.numerics.flags import batch_mode
from tdjax.results.dataset import choosing_on
from tdjax.results.save import save
from tdjax.study import config as configs
from tdjax.study.design import specs_of
from tdjax.study.keys import check_layout
from tdjax.study.objects import located
from tdjax.study.report import protect_outputs, write_report
from tdjax.system.cores import count_cores
from tdjax.system.interrupts import interruptible
from tdjax.system.memory import check_fits
from tdjax.system.progress import progress_bar
from tdjax.system.versions import versions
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
    for key, value in (changes or {}).items():
        configs.change(settings, key, value)
    check_layout(settings)
    settings.setdefault("title", path.stem)
    with jax.enable_x64(settings.get("precision", "float64") == "float64"), batch_mode():
        folder = None if out is None else Path(out)
        _protect(folder, overwrite)
        sweeps, traced_problems = {}, {}
        with _importable(path.parent):
            for (case, label), spec in specs_of(settings).items():
                with located(f"cases.{case}, learners.{label}"):
                    sweeps[f"{case}/{label}"] = PreparedSweep(spec, traced_problems)
        runs = sum(each.runs for each in sweeps.values())
        check_fits(runs, sum(each.bytes for each in sweeps.values()), " in all")
        resolved = json.dumps(settings, ensure_ascii=False, default=str)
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


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let a config name a module that lies beside it."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
