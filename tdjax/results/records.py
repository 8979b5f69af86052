"""The records of sweeps, sorted into comparisons as scores are."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from tdjax.results.comparisons import Comparison, grouped
from tdjax.results.dataset import Measure, Results, has_scores, records_of, sweeps_by_case
from tdjax.results.runs import Runs, read_runs

if TYPE_CHECKING:
    import xarray as xr


def record_names(results: Results) -> list[str]:
    sweeps = (sweep for case in sweeps_by_case(results).values() for sweep in case.values())
    return list(dict.fromkeys(name for sweep in sweeps for name in records_of(sweep)))


def record_comparisons(
    results: Results, name: str, choose_on: int | None = None, unsplit: Collection[str] = ()
) -> list[Comparison]:
    """The learners that have a record. Their runs hold the scores that choose a setting."""

    def read(sweep: "xr.Dataset") -> Runs | None:
        if name not in records_of(sweep):
            return None
        # Without a metric, runs differ only in whether they diverged.
        scored = sweep if has_scores(sweep) else sweep.assign_attrs(score="diverged")
        return read_runs(scored, choose_on)

    return grouped(results, read, unsplit, Measure(name, name, None))


def can_choose(runs: Runs) -> bool:
    """Whether a metric says which setting is best."""
    return runs.measure.variable != "diverged"
