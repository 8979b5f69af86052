"""A study in brief: the best setting of each case and learner, and how it did."""

import csv
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdjax.core import results


class Row(NamedTuple):
    """`setting` is None if every setting diverged on half its seeds or more."""

    case: str
    learner: str
    setting: dict[str, Any] | None
    mean: float
    median: float
    low: float
    high: float
    diverged: int
    seeds: int
    reference: float | None

    @property
    def differs(self) -> bool:
        """Whether the reference lies outside what two samples of our spread would differ by."""
        if self.reference is None:
            return False
        low, high = (self.mean + 2**0.5 * (end - self.mean) for end in (self.low, self.high))
        return self.diverged > 0 or (self.seeds > 1 and not low <= self.reference <= high)


def config_of(study: Any) -> dict[str, Any]:
    return json.loads(study.attrs.get("config", "{}"))


def interval(values: np.ndarray) -> tuple[Any, Any]:
    """A 95% interval for the mean over the first axis, by the percentile bootstrap.

    Errors are skewed, so a symmetric interval would often reach below zero.
    """
    count, finite = len(values), np.isfinite(values).all(0)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 2000)
    means = np.tensordot(draws / count, np.where(finite, values, 0), 1)
    low, high = np.where(finite & (count > 1), np.quantile(means, [0.025, 0.975], axis=0), np.nan)
    return low, high


def winner(result: Any, by: str = "mean") -> dict[str, Any] | None:
    """The best setting; by the median if no setting has a mean."""
    for each in (by, "median"):
        loss = results.losses(result, each)
        if loss.min() < np.inf:
            return results.lowest(loss)
    return None


def summarise(study: Any) -> list[Row]:
    config, rows = config_of(study), []
    report = config.get("report", {})
    split = int(report.get("choose_on", 0))
    for case, node in study.children.items():
        references = config.get("cases", {}).get(case, {}).get("reference", {})
        for learner, child in node.children.items():
            result = child.to_dataset()
            setting = winner(result.isel(seed=slice(split or None)), report.get("best_by", "mean"))
            reported = result.isel(seed=slice(split, None))
            fewest = results.lowest(reported["diverged"].sum("seed"))
            chosen = reported.sel(fewest if setting is None else setting)
            values = results.scores(chosen).values.astype(float)
            numbers = map(float, (values.mean(), np.median(values), *interval(values)))
            counts = (int(chosen["diverged"].sum()), len(values))
            rows.append(Row(case, learner, setting, *numbers, *counts, references.get(learner)))  # pyright: ignore
    return rows


def score_name(study: Any) -> str:
    return next(iter(study.leaves)).attrs.get("score", "error")


def write_csv(study: Any, rows: list[Row], path: Path) -> None:
    axes = list(dict.fromkeys(name for row in rows for name in row.setting or {}))
    numbers = [score_name(study), "median", "ci_low", "ci_high", "diverged", "seeds", "reference"]
    header = [f"setting_{name}" if name in ("case", "learner", *numbers) else name for name in axes]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, ["case", "learner", *header, *numbers]))
        for row in rows:
            setting = [(row.setting or {}).get(name) for name in axes]
            writer.writerow(map(_cell, [row.case, row.learner, *setting, *row[3:]]))


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return "" if value != value else value
