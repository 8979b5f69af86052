"""A sweep as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from tdjax.core.precision import full_precision
from tdjax.sweep import loop, paths
from tdjax.sweep.driver import settings_at, tasks_of
from tdjax.sweep.job import Job, jobs_of
from tdjax.sweep.outcome import conclude
from tdjax.sweep.plan import Plan, fast_plan, pays, setting_order
from tdjax.sweep.request import Request, read_request


def sweep_arrays(
    make: Callable[..., Any], grid: Mapping[str, Any], data: Any, **options: Any
) -> dict[str, Array]:
    """`sweep` as a pure function, for use inside your own `jit`, `vmap` or `grad`.

    It takes the arguments of `sweep` that decide the result. The grid's numbers, the data, a list
    of seeds and the initial weights may be traced. It returns `sweep`'s variables as arrays that
    lead with the grid's axes and then the seeds.

    It runs on one core and cannot set compiler options, so `sweep` is faster on a CPU.

    >>> import jax, jax.numpy as jnp, tdjax as td
    >>> def errors(lams):
    ...     problem = td.Garnet(10, 2, 2, 4)
    ...     return td.sweep_arrays(td.LSTD, {"lam": lams}, problem, seeds=3, steps=100)["error"]
    >>> jax.jit(errors)(jnp.array([0.0, 0.9])).shape
    (2, 3)
    """
    request = read_request(make, grid, data, **options)._replace(pure=True)
    results: dict[str, Array] = {}
    with full_precision():
        for index, job in jobs_of(request):
            for name, values in _run(job, request).items():
                rest = values.shape[len(job.shape) :]
                whole = results.get(name, jnp.zeros(request.shape + rest, values.dtype))
                results[name] = whole.at[index].set(values)
    return results


def _run(job: Job, request: Request) -> dict[str, Array]:
    scoring, seeds = request.scoring, len(request.seeds)
    options = (len(scoring.curve), not scoring.only_at_end)
    # Reverse mode keeps a state for each chunk, and for each step of one chunk.
    chunk = min(scoring.steps, max(64, min(1024, round(scoring.steps**0.5))))
    plan = fast_plan(job, seeds, scoring.steps, scoring.share, 1)
    if request.path == "fast" or (request.path == "auto" and pays(plan, job)):
        plan = plan._replace(
            groups=-(-seeds // plan.seeds), blocks=len(setting_order(plan, job.shape))
        )
        path = paths.LanePath(job.programs, plan, *options, outermost=False)
    else:
        plan = Plan(0, (2 << len(job.shape)) - 1, seeds, int(np.prod(job.shape)))
        path = paths.PlainPath(job.programs, plan, *options)
    (task,) = tasks_of(plan, job.shape, seeds)
    setting = settings_at(job, request, task.settings, jnp)
    chosen = jnp.asarray(request.seeds, jnp.uint32)[task.seeds]
    world = job.worlds.of(chosen, job.worlds.shared(job.world_arguments, traced=True), traced=True)
    marks = job.worlds.marks

    def advance(carry: Any, done: Any, steps: int) -> Any:
        run, cursors = carry
        cursors, items = paths.take(world.scene.stream, marks.scene.stream, cursors, steps, False)
        at = scoring.marks(done + 1 + jnp.arange(steps))
        return path.advance(loop.step_by_step, at, setting, world, run, items), cursors

    run = path.start(setting, world)
    at_start = path.finish(setting, world, run)["point"] if 0 in scoring.curve else None
    whole, rest = divmod(scoring.steps, chunk)
    carry = lax.scan(
        jax.checkpoint(lambda carry, done: (advance(carry, done, chunk), None), prevent_cse=False),  # pyright: ignore[reportPrivateImportUsage]
        (run, paths.first_cursors(world, marks, len(task.seeds))),
        chunk * jnp.arange(whole),
    )[0]
    run = (advance(carry, whole * chunk, rest) if rest else carry)[0]
    raw = path.finish(setting, world, run)
    if at_start is not None:
        raw["curve"] = raw["curve"].at[..., 0].set(at_start)
    place = np.unique(task.settings, return_index=True)[1]
    raw = {
        name: x[:seeds, place].swapaxes(0, 1).reshape(*job.shape, seeds, *x.shape[2:])
        for name, x in raw.items()
    }
    return conclude(raw, request, job.metric_name is not None, jnp)
