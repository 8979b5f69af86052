"""Running a config from start to end."""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from tdjax.cli import config as configs
from tdjax.cli.design import at, check_layout, requests_of
from tdjax.core.errors import InputError
from tdjax.core.files import refuse_to_overwrite
from tdjax.core.progress import progress_bar
from tdjax.core.storage import save, versions
from tdjax.report.folder import OUTPUTS, write_report
from tdjax.sweep.driver import in_threads
from tdjax.sweep.labelled import Sweep

if TYPE_CHECKING:
    import xarray as xr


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
    folder = None if out is None else Path(out)
    if folder and not overwrite:
        for name in OUTPUTS:
            refuse_to_overwrite(folder / name, "Choose another --out, or add --overwrite.")
    with jax.enable_x64(settings.get("precision", "float64") == "float64"):
        sweeps = {}
        with _importable(path.parent):
            for (case, label), request in requests_of(settings).items():
                with at(f"cases.{case}, learners.{label}"):
                    sweeps[f"{case}/{label}"] = Sweep(request)
        if folder:
            _check_writable(folder)
        results = _run(sweeps, progress)

    import xarray as xr

    study = xr.DataTree.from_dict(results)
    resolved = json.dumps(settings, ensure_ascii=False, default=str)
    study.attrs = {"config": resolved, "config_text": text, "versions": versions()}
    if folder:
        save(study, folder / "results.nc", overwrite=overwrite)
        write_report(study, folder)
    return study


def _run(sweeps: dict[str, Sweep], progress: bool) -> dict[str, Any]:
    with progress_bar(len(sweeps), "programs", progress, "compiling") as tick:
        for _ in in_threads(Sweep.compile, list(sweeps.values())):
            tick(1)
    total = sum(sweep.updates for sweep in sweeps.values())
    with progress_bar(total, "updates", progress, "running") as tick:
        return {name: sweep.run(tick) for name, sweep in sweeps.items()}


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let a config name a module that lies beside it."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder} ({error.strerror}). Choose another --out."
        ) from None
