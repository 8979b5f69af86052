"""Evaluating a log from start to end.

JAX takes longer to load than most logs take to evaluate. So the modules on this path import it
only in the functions that need it: for a feature map, or a singular system.
"""

import json
import os
import warnings
from pathlib import Path
from typing import Any, Literal

from tdjax.core.errors import TdjaxWarning
from tdjax.data.table.load import readable
from tdjax.data.table.read import Source, read_table
from tdjax.evaluation.estimation import check_request, evaluate_log
from tdjax.evaluation.report import write_report
from tdjax.evaluation.result import Evaluation
from tdjax.results.save import save
from tdjax.system.files import prepare_folder, refuse_to_overwrite, replacing
from tdjax.system.interrupts import interruptible
from tdjax.system.versions import FORMAT_VERSION

_OUTPUTS = ("estimate.nc", "evaluation.json", "evaluation.png", "report.html")


@interruptible()
def evaluate(
    log: Source,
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
        log: a pandas or Polars DataFrame, or a CSV, Parquet or JSON Lines file.
        discount: γ.
        lam: λ. By default it is chosen by cross-validation over episodes, or is 0 for LSTD-Q and
            for more than 2,000 states.
        feature_map: what to make of the scaled columns. A constant is always added.
        map_size: the polynomial's degree, the radial basis functions or tiles along each column,
            or the number of Fourier features.
        out: a folder for the report and the estimate, which `td.load` opens.
        overwrite: whether to replace earlier results in `out`.
        progress: whether to show a bar for long work in a terminal or notebook.
        columns: how to read the table, as in `td.data.read_table`. Among them, `target_action`
            gives a new policy, whose value is estimated by LSTD-Q. It names a column of actions or
            of every action's probability, or is a function from an array of states to either.
    """
    check_request(discount, lam)
    folder = None if out is None else Path(out)
    for name in _OUTPUTS if folder and not overwrite else ():
        refuse_to_overwrite(Path(out or "", name), "Choose another --out, or add --overwrite.")
    table = read_table(log, discount=discount, compact=True, **columns)
    if folder:
        prepare_folder(folder)
    by_actions = columns.get("target_action") is not None
    found = evaluate_log(table, discount, lam, feature_map, map_size, progress, by_actions)
    if folder:
        save(found.estimate, folder / "estimate.nc", overwrite=overwrite)
        with replacing(folder / "evaluation.json") as path:
            path.write_text(as_json(found))
        name = readable(Path(log).name) if isinstance(log, str | os.PathLike) else "a table"
        write_report(found, name, folder)
    for doubt in found.warnings:
        warnings.warn(doubt, TdjaxWarning, stacklevel=3)
    return found


def as_json(found: Evaluation) -> str:
    return json.dumps(found.to_dict() | {"format_version": FORMAT_VERSION}, indent=2)
