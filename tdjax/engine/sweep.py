"""`sweep`: every setting of a grid on every seed, as a labelled data set."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from tdjax.core.errors import InputError
from tdjax.core.learner import Learner
from tdjax.engine.execute.checkpoint import CheckpointStore, claim, open_store
from tdjax.engine.execute.labelled import run_labelled
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.engine.program.records import Recorder
from tdjax.engine.specify.grid import Settings
from tdjax.engine.specify.metrics import Goals, Metrics
from tdjax.engine.specify.spec import EPISODE_LIMIT, Data, Weights, read_spec
from tdjax.numerics.flags import batch_mode
from tdjax.system.garbage import fewer_collections
from tdjax.system.interrupts import interruptible
from tdjax.system.progress import progress_bar
from tdjax.tracing.tracers import is_traced

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    make: Callable[..., Learner],
    grid: Settings,
    data: Data,
    *,
    seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    episodes: int | None = None,
    episode_limit: int = EPISODE_LIMIT,
    metric: Metrics = None,
    goal: Goals = None,
    window: float | tuple[int, int] | None = None,
    curve: Literal["log", "linear"] | Sequence[int] | None = None,
    points: int = 50,
    binned: bool = False,
    record: Mapping[str, Recorder] | None = None,
    weights: Weights = None,
    path: Literal["auto", "fast", "plain"] = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Run every setting of `grid` on every seed.

    Args:
        make: a function from the grid's keys to a learner.
        grid: a list of values for each key, of which every combination is run. A dict in place of
            a list gives labels to its values. Or a list of settings, each a dict of the same keys.
        data: a problem; a `Transition` stack, with an optional leading axis of seeds; or a
            function that makes either from some of the grid's keys. A key goes to whichever of
            the two functions names it.
        seeds: how many, from 0, or which. Seed n gives the same problem and trajectory to every
            learner and setting, and the same key to every `init` that takes one.
        steps: the length of each run. A stack is used whole by default.
        episodes: the length of each run in episodes, instead. `window` and `curve` then count
            episodes too.
        episode_limit: a run stops, and is marked `unfinished`, if an episode reaches this many
            steps without ending.
        metric: one of the problem's names ("rms" by default); "return_error", for any on-policy
            data; or a function of (estimate, problem) that returns one number. A third parameter
            is given the step, as in `td.record`. With a list or dict of metrics, each gets a
            variable of its name, and the first decides which setting is best.
        goal: whether a function's score is best at its "min" (the default) or its "max", or a
            dict of those by the metric's name. A named metric knows its own goal.
        window: the steps that the error is averaged over: the last share of the run (0.1 is its
            last tenth, 1 all of it), or (first, last). By default it is the final step alone, or
            the whole run if a metric is "return_error".
        curve: steps at which to keep the error too: a list, or "log" or "linear" spacing.
        points: how many steps "log" and "linear" ask for.
        binned: whether each point of a curve or a record is the mean since the point before.
        record: functions of the step, by name. What each returns is kept at the curve's points.
        weights: θ₀ for every run, or a function of (key, shape) that draws it for each seed.
        path: "auto" and "fast" generate machine code for the loop where that is possible.
            "plain" asks for `vmap` of `lax.scan`, which is what accelerators run.
        checkpoint: a folder for finished pieces. After an interruption the same call resumes.
        progress: whether to show a bar for long work in a terminal or notebook.

    Returns:
        `error` and `diverged` over the grid's keys (or `setting`, for a list) and `seed`;
        `weights` and the estimate's other arrays; and `curve` and the records over `step` or
        `episode`, if asked for. A diverged run's error is ∞, or −∞ if the goal is "max". The
        attributes `path` and `fallback` say which path ran, and why it was slower than it could be.
        `unbatched` names the keys whose values had to be run one at a time. With a `Horde`,
        the variables also have the dimension `prediction`.

    >>> import tdjax as td
    >>> result = td.sweep(td.LSTD, {"lam": [0, 0.9]}, td.Garnet(30, 2, 2, 8), seeds=5, steps=2000)
    >>> result["weights"].dims
    ('lam', 'seed', 'feature')
    >>> td.best(result)
    {'lam': 0.9}
    """
    with interruptible(), fewer_collections(), batch_mode(), contextlib.ExitStack() as stack:
        spec = read_spec(
            make,
            grid,
            data,
            seeds=seeds,
            steps=steps,
            episodes=episodes,
            episode_limit=episode_limit,
            metric=metric,
            goal=goal,
            window=window,
            curve=curve,
            points=points,
            binned=binned,
            record=record,
            weights=weights,
            path=path,
            check_later=checkpoint is None,
        )
        learner = spec.learner_at(spec.grid.first)
        if is_traced([spec.grid, spec.problems, spec.seeds, weights, learner]):
            raise InputError("td.sweep cannot run inside jit, vmap or grad. Use td.sweep_arrays.")
        prepared, store = PreparedSweep(spec), CheckpointStore()
        if checkpoint is not None:
            stack.enter_context(claim(Path(checkpoint)))
            store = open_store(Path(checkpoint), prepared.identity, "use another folder")
        unit = "updates" if episodes is None else "episodes"
        tick = stack.enter_context(progress_bar(prepared.updates, unit, progress))
        return run_labelled(prepared, tick, store)
