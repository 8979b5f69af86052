"""Reasons not to trust a sweep's results as they stand. Its arrays lead with (setting, seed)."""

from collections.abc import Sequence

import numpy as np

from tdjax.core.learner import doubts_of
from tdjax.engine.execute.prepared import Results
from tdjax.engine.trace.traced_sweep import TracedSweep


def doubts_about(results: Results, parts: Sequence[TracedSweep]) -> list[str]:
    """A diverged run is flagged already, so only the others count."""
    sound = ~results["diverged"].reshape(*results["diverged"].shape[:2], -1).any(-1)
    arrays = {name: values if sound.all() else values[sound] for name, values in results.items()}
    one_of_each_class = {type(part.learned): part for part in parts}.values()
    found = [
        x for part in one_of_each_class for x in doubts_of(part.learned, arrays, part.learner_name)
    ]
    return found + _same_scores(results, parts[0])


def unfinished_runs(results: Results, episode_limit: int | None) -> list[str]:
    if "unfinished" not in results or not results["unfinished"].all() or results["diverged"].all():
        return []
    if episode_limit is None:
        return ["No run ended an episode within the window. Give more steps, or a wider window."]
    return [
        f"Every run stopped at an episode that reached {episode_limit:,} steps. Raise "
        "episode_limit, give the problem a time limit, or count steps= instead."
    ]


def _same_scores(results: Results, part: TracedSweep) -> list[str]:
    """Under each of the problem's conditions, the learner's settings must make some difference."""
    spec, grid = part.spec, part.spec.grid
    if not part.metrics:
        return []
    metric = next(iter(part.metrics.values()))
    scores = results[metric.variable]
    conditions = np.zeros(grid.shape, int)
    for key in (grid.keys[each] for each in spec.problem_keys):
        codes = np.unique(key.labels, return_inverse=True)[1]  # pyright: ignore[reportCallIssue, reportArgumentType]
        along = codes.reshape([-1 if axis == key.axis else 1 for axis in range(len(grid.shape))])
        conditions = conditions * (codes.max() + 1) + along
    _, first, condition = np.unique(conditions.ravel(), return_index=True, return_inverse=True)
    if len(first) == len(scores) or not np.isfinite(scores).all():
        return []
    if not np.array_equal(scores, scores[first[condition]]):
        return []
    usual = "Check that the grid's keys reach the learner, or use longer runs or another metric."
    remedy = metric.if_all_equal or usual
    return [
        f"Every setting got the same score on every seed, so none is better than another. {remedy}"
    ]
