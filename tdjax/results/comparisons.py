"""Sorting results into groups of learners that may share a table or a panel of a figure."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple

from tdjax.engine.labels import condition_name
from tdjax.results.dataset import DEFAULT_CASE, Measure, Results, config_of, sweeps_by_case
from tdjax.results.runs import Runs, Setting, read_runs

if TYPE_CHECKING:
    import xarray as xr


class Comparison(NamedTuple):
    """The learners that ran on one case, under one condition, and were scored by one measure.

    A condition is a value for each key that went to the problem, such as its discount.
    `names_learner` is true if there is one learner, whom a legend would not name.
    """

    case: str
    title: str | None
    condition: Setting
    measure: Measure
    learners: dict[str, Runs]
    names_learner: bool = False

    @property
    def heading(self) -> str:
        """The case's title, or its name if it has none. A dict of sweeps has neither."""
        return self.title or ("" if self.case == DEFAULT_CASE else self.case)


def comparisons_of(
    results: Results,
    choose_on: int | None = None,
    metric: str | None = None,
    unsplit: Collection[str] = (),
) -> list[Comparison]:
    """Every comparison in the results. A problem's key in `unsplit` stays inside each of them."""
    return grouped(results, lambda sweep: read_runs(sweep, choose_on, metric), unsplit)


def grouped(
    results: Results,
    read: "Callable[[xr.Dataset], Runs | None]",
    unsplit: Collection[str] = (),
    measure: Measure | None = None,
) -> list[Comparison]:
    """The comparisons among the runs that `read` finds, of their own measure or a given one."""
    cases = config_of(results).get("cases", {})
    found: dict[tuple[object, ...], Comparison] = {}
    for case, sweeps in sweeps_by_case(results).items():
        title = cases.get(case, {}).get("title")
        for learner, sweep in sweeps.items():
            all_runs = read(sweep)
            for condition, runs in all_runs.by_condition(unsplit) if all_runs else []:
                labels, shown = condition_name(condition), measure or runs.measure
                empty = Comparison(case, title and str(title), condition, shown, {})
                found.setdefault((case, labels, shown), empty).learners[learner] = runs
    return list(found.values())


def format_label(label: object, digits: int = 4) -> str:
    return f"{label:.{digits}g}" if isinstance(label, float) else str(label)
