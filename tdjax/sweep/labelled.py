"""`sweep`: every setting of a grid on every seed, as a labelled data set."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tdjax.core.checks import is_traced
from tdjax.core.errors import InputError
from tdjax.core.interrupts import interruptible
from tdjax.core.learner import warn_if_rounded
from tdjax.core.moments import warn_if_unsolved
from tdjax.core.progress import progress_bar
from tdjax.sweep.checkpoint import Pieces, claim, open_pieces
from tdjax.sweep.grid import first_setting
from tdjax.sweep.prepared import Sweep
from tdjax.sweep.request import read_request

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    make: Callable[..., Any],
    grid: Mapping[str, Any],
    data: Any,
    *,
    seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    metric: str | Callable[..., Any] | None = None,
    window: float | tuple[int, int] | None = None,
    curve: Literal["log", "linear"] | Sequence[int] | None = None,
    points: int = 50,
    weights: Any = None,
    path: Literal["auto", "fast", "plain"] = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Run every setting of `grid` on every seed.

    Args:
        make: a function from the grid's keys to a learner.
        grid: a list of values for each of `make`'s arguments. A dict in place of a list gives
            labels to its values.
        data: a problem, or a `Transition` stack with an optional leading seed axis.
        seeds: how many, from 0, or which. Seed n gives the same problem and trajectory to every
            learner and setting.
        steps: the length of each run. A stack is used whole by default.
        metric: one of the problem's names ("rms" by default), or a function of
            (estimate, problem) that returns one number.
        window: the steps that the error is averaged over: the last share of the run (0.1 is its
            last tenth, 1 all of it), or (first, last). By default, the final step alone.
        curve: steps at which to keep the error too: a list, or "log" or "linear" spacing.
        points: how many steps "log" and "linear" ask for.
        weights: θ₀ for every run, or a function of (key, shape) that draws it for each seed.
        path: "fast" is the CPU path, and "plain" is `vmap` of `scan`. "auto" takes the plain
            one on an accelerator, and for learners with large matrices.
        checkpoint: a folder for finished pieces. After an interruption the same call resumes.
        progress: whether to show a bar for long work in a terminal or notebook.

    Returns:
        `error` and `diverged` over the grid's keys and `seed`; `weights` and the estimate's other
        arrays; and `curve` over `step`, if asked for. A diverged run's error is infinite. The
        attributes `path` and `fallback` say which path ran, and why; `unbatched` names the keys
        whose values had to be run one at a time.

    >>> import tdjax as td
    >>> result = td.sweep(td.LSTD, {"lam": [0, 0.9]}, td.Garnet(30, 2, 2, 8), seeds=5, steps=2000)
    >>> result["weights"].dims
    ('lam', 'seed', 'feature')
    >>> td.best(result)
    {'lam': 0.9}
    """
    with interruptible(), contextlib.ExitStack() as stack:
        request = read_request(
            make,
            grid,
            data,
            seeds=seeds,
            steps=steps,
            metric=metric,
            window=window,
            curve=curve,
            points=points,
            weights=weights,
            path=path,
        )
        learner = make(**first_setting(request.grid))
        if is_traced([request.grid, request.problem, request.seeds, weights, learner]):
            raise InputError("td.sweep cannot run inside jit, vmap or grad. Use td.sweep_arrays.")
        prepared, pieces = Sweep(request), Pieces()
        if checkpoint is not None:
            stack.enter_context(claim(Path(checkpoint)))
            pieces = open_pieces(Path(checkpoint), prepared.identity, "use another folder")
        tick = stack.enter_context(progress_bar(prepared.updates, "updates", progress))
        return labelled(prepared, tick, pieces)


def labelled(prepared: Sweep, tick: Callable[[int], Any], pieces: Pieces) -> "xr.Dataset":
    request, job = prepared.request, prepared.jobs[0][1]
    results, notes = prepared.run(tick, pieces)
    if "rounding" in results:
        warn_if_rounded(np.where(results["diverged"], 0, results["rounding"]), job.learner_name)
    if "unsolved" in results:
        warn_if_unsolved(results["unsolved"] & ~results["diverged"], results["weights"].dtype)

    import xarray as xr

    scoring, problem = request.scoring, request.problem

    def variable(name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        rest = values.shape[2:]
        own = [f"{name}_{axis}" for axis in range(len(rest))]
        if name == "curve":
            own = ["step"]
        elif name == "weights" or (
            name.endswith("weights") and rest[-1:] == results["weights"].shape[2:]
        ):
            own[-1] = "feature"
        return [*request.grid, "seed", *own], values.reshape(request.shape + values.shape[1:])

    coordinates: dict[str, Any] = {name: axis.labels for name, axis in request.grid.items()}
    coordinates["seed"] = request.seeds.astype(np.int64)
    attributes: dict[str, Any] = {"learner": job.learner_name, "steps": scoring.steps, **notes}
    if "curve" in results:
        coordinates["step"] = scoring.curve
    if job.metric_name is not None:
        attributes |= {
            "metric": job.metric_name,
            "score": problem.score_name,
            "goal": "max" if problem.higher_is_better else "min",
            "window": [scoring.first, scoring.last],
        }
    return xr.Dataset(
        {n: variable(n, values) for n, values in results.items()}, coordinates, attributes
    )
