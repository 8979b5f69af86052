"""From what the loop leaves to the arrays that a sweep reports."""

from typing import Any

import jax

from tdjax.sweep.job import Job
from tdjax.sweep.request import Request


def conclude(
    raw: dict[str, Any], request: Request, has_metric: bool, library: Any
) -> dict[str, Any]:
    """A diverged run's error is infinite, so that no mean can skip it as it would a NaN."""
    scoring, problem = request.scoring, request.problem
    results = {
        name: value
        for name, value in raw.items()
        if name not in ("score", "point", "total", "curve")
    }
    if not has_metric:
        return results
    score = (
        raw["score"] if scoring.only_at_end else raw["total"] / (scoring.last - scoring.first + 1)
    )
    worst = -library.inf if problem.higher_is_better else library.inf
    results["diverged"] = raw["diverged"] | ~library.isfinite(score)
    # A reward was earned, whatever became of the weights.
    void = ~library.isfinite(score) if problem.higher_is_better else results["diverged"]
    results[problem.score_name] = library.where(void, worst, score)
    if len(scoring.curve):
        results["curve"] = library.where(library.isnan(raw["curve"]), worst, raw["curve"])
    return results


def result_shapes(job: Job, request: Request) -> dict[str, Any]:
    """The shape and dtype of what `conclude` gives for one run."""
    shapes = dict(job.programs.finish.result)
    score, points = shapes.pop("score"), len(request.scoring.curve)
    del shapes["point"]
    if job.metric_name is not None:
        shapes[request.problem.score_name] = score
        if points:
            shapes["curve"] = jax.ShapeDtypeStruct((points,), score.dtype)
    return shapes
