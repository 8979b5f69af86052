"""Evaluating a log from start to end."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, Literal

from tdjax.core.errors import TdjaxWarning
from tdjax.core.files import prepare_folder, refuse_to_overwrite, replacing
from tdjax.core.interrupts import interruptible
from tdjax.data.evaluation.evaluate import Evaluation, check_request, evaluate_log
from tdjax.data.table.read import read_table
from tdjax.report.evaluation import write_report
from tdjax.storage import FORMAT_VERSION, save

_OUTPUTS = ("estimate.nc", "evaluation.json", "evaluation.png", "report.html")


@interruptible()
def evaluate(
    log: Any,
    *,
    discount: float,
    lam: float | None = None,
    feature_map: Literal["linear", "polynomial", "rbf", "tiles", "fourier"] = "linear",
    map_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **columns: Any,
) -> Evaluation:
    """Estimate a policy's value from a table, as `tdjax evaluate` does. It works in float64.

    Each reason to doubt the result is raised as a `TdjaxWarning`, and kept in `.warnings`.

    Args:
        log: a DataFrame, or a CSV, Parquet or JSON Lines file.
        discount: γ.
        lam: λ; by default chosen by cross-validation over episodes.
        feature_map: what to make of the scaled columns. A constant is always added.
        map_size: the polynomial's degree, the bumps or tiles along each column, or the number
            of Fourier features.
        out: a folder for the report and the estimate, which `td.load` opens.
        overwrite: whether to replace earlier results in `out`.
        progress: whether to show a bar for long work in a terminal or notebook.
        columns: how to read the table, as in `td.data.from_table`.
    """
    check_request(discount, lam)
    folder = None if out is None else Path(out)
    for name in _OUTPUTS if folder and not overwrite else ():
        refuse_to_overwrite(Path(out or "", name), "Choose another --out, or add --overwrite.")
    table = read_table(log, **columns)
    if folder:
        prepare_folder(folder)
    found = evaluate_log(table, discount, lam, feature_map, map_size, progress)
    if folder:
        save(found.estimate, folder / "estimate.nc", overwrite=overwrite)
        with replacing(folder / "evaluation.json") as path:
            path.write_text(as_json(found))
        write_report(
            found, Path(log).name if isinstance(log, str | os.PathLike) else "a table", folder
        )
    for doubt in found.warnings:
        warnings.warn(doubt, TdjaxWarning, stacklevel=3)
    return found


def as_json(found: Evaluation) -> str:
    return json.dumps(found.to_dict() | {"format_version": FORMAT_VERSION}, indent=2)
