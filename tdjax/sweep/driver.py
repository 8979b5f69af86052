"""Running a sweep's tasks, chunk by chunk, on every core."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tdjax.core.errors import InputError
from tdjax.core.native import on_cpu
from tdjax.core.states import named_arrays, restore
from tdjax.sweep.checkpoint import Pieces, digest
from tdjax.sweep.devices import shard
from tdjax.sweep.job import Job, Setting
from tdjax.sweep.kernels import Kernels
from tdjax.sweep.plan import Plan, setting_order
from tdjax.sweep.request import Request
from tdjax.sweep.threads import count_cores, in_threads
from tdjax.sweep.world import World

# How often a task that is still running saves its state.
SNAPSHOT_SECONDS = 20.0


class Task(NamedTuple):
    """Places in the list of seeds, and flat indices of a job's settings. Repeats pad both."""

    seeds: np.ndarray
    settings: np.ndarray

    @property
    def runs(self) -> int:
        return len(set(self.seeds.tolist())) * len(set(self.settings.tolist()))

    def name(self, plan: Plan) -> str:
        return digest(tuple(plan), tuple(self))[:20]


def count_workers() -> int:
    return count_cores() if on_cpu() else 1


def tasks_of(plan: Plan, shape: tuple[int, ...], seeds: int) -> list[Task]:
    def cut(rows: np.ndarray, size: int) -> np.ndarray:
        padding = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
        return np.pad(rows, padding, "edge").reshape(-1, size * rows[:1].size)

    return [
        Task(some_seeds, settings)
        for some_seeds in cut(np.arange(seeds), plan.groups * plan.seeds)
        for settings in cut(setting_order(plan, shape), plan.blocks)
    ]


def settings_at(job: Job, request: Request, flat: np.ndarray, library: Any = np) -> Setting:
    places = np.unravel_index(flat, job.shape) if job.swept else ()
    columns = [library.asarray(request.grid[name].values, job.dtype) for name in job.swept]
    return Setting([column[place] for column, place in zip(columns, places)], job.fixed)


def run_tasks(
    job: Job,
    kernels: Kernels,
    request: Request,
    tasks: Sequence[Task],
    tick: Callable[[int], Any],
    pieces: Pieces,
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as it ends. `tick` is told of the updates as they are done."""
    scoring, plan = request.scoring, kernels.plan
    ((_, shared),) = in_threads(job.worlds.shared, [job.world_arguments], 1)
    abandoned = threading.Event()

    def work(task: Task) -> dict[str, np.ndarray]:
        world = job.worlds.of(request.seeds[task.seeds], shared)
        if job.undefined_when:
            _check_defined(job, world, request.seeds[task.seeds])
        setting, world = shard(
            plan, settings_at(job, request, task.settings), world, job.worlds.marks
        )
        (run, cursors), first, runs = kernels.start(setting, world), 0, task.runs
        name, saved_at = f"open-{task.name(plan)}", time.monotonic()
        for snapshot in pieces.read(name):
            first = int(snapshot.pop("done"))
            run, cursors = restore(snapshot, (run, cursors))
            tick(runs * first)
        for done, stops in scoring.chunks(first, plan.chunk):
            if abandoned.is_set():
                return {}
            if pieces.folder and time.monotonic() - saved_at > SNAPSHOT_SECONDS:
                pieces.write(name, named_arrays((run, cursors)) | {"done": done})
                saved_at = time.monotonic()
            cursors, items = kernels.take(world.scene.stream, cursors)
            before = run
            run = kernels.advance(stops, setting, world, run, items)
            # One call in flight keeps the core busy; more would queue up their inputs.
            before.total.block_until_ready()
            tick(runs * min(plan.chunk, scoring.steps - done))
        return jax.device_get(kernels.finish(setting, world, run))

    try:
        yield from in_threads(work, tasks, count_workers() if plan.devices == 1 else 1)
    finally:
        abandoned.set()


def _check_defined(job: Job, world: World, seeds: np.ndarray) -> None:
    """A problem drawn inside a program cannot raise, so its metric marks the fault with NaN."""
    for constant, own in zip(world.constants, job.worlds.marks.constants):
        if (faults := np.isnan(constant)).any():
            seed = seeds[np.argwhere(faults)[0, 0] if own else 0]
            raise InputError(
                f"{job.metric_name} is not defined on the problem of seed {seed}: "
                f"{job.undefined_when}. Leave that seed out, or use another metric."
            )
