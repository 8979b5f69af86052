"""Running a sweep's tasks, chunk by chunk, on every core."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tdjax.core.errors import InputError
from tdjax.core.native import on_cpu
from tdjax.core.precision import full_precision
from tdjax.sweep.job import Job, Setting
from tdjax.sweep.kernels import Kernels
from tdjax.sweep.plan import Plan, setting_order
from tdjax.sweep.request import Request
from tdjax.sweep.world import World

Item = TypeVar("Item")
Value = TypeVar("Value")


class Task(NamedTuple):
    """Places in the list of seeds, and flat indices of a job's settings. Repeats pad both."""

    seeds: np.ndarray
    settings: np.ndarray


def count_workers() -> int:
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    job: Job, kernels: Kernels, request: Request, tasks: Sequence[Task], tick: Callable[[int], Any]
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as it ends. `tick` is told of the updates as they are done."""
    scoring, chunk = request.scoring, kernels.plan.chunk
    shared = job.worlds.shared(job.world_arguments)
    abandoned = threading.Event()

    def work(task: Task) -> dict[str, np.ndarray]:
        setting = jax.device_put(settings_at(job, request, task.settings))
        world = job.worlds.of(request.seeds[task.seeds], shared)
        if job.undefined_when:
            _check_defined(job, world, request.seeds[task.seeds])
        runs = len(set(task.seeds)) * len(set(task.settings))
        run, cursors = kernels.start(setting, world)
        for done in range(0, scoring.steps, chunk):
            if abandoned.is_set():
                return {}
            cursors, items = kernels.take(world.scene.stream, cursors)
            before, run = (
                run,
                kernels.advance(setting, world, run, items, scoring.stops(done, chunk)),
            )
            # One call in flight keeps the core busy; more would queue up their inputs.
            before.total.block_until_ready()
            tick(runs * min(chunk, scoring.steps - done))
        return jax.device_get(kernels.finish(setting, world, run))

    try:
        yield from in_threads(work, tasks)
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


def in_threads(
    work: Callable[[Item], Value], items: Sequence[Item]
) -> Iterator[tuple[Item, Value]]:
    """Each item with `work(item)`, in the order that they end."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def as_the_caller(item: Item) -> tuple[Item, Value]:
        with jax.enable_x64(x64), jax.default_device(device), full_precision():
            return item, work(item)

    pool = ThreadPoolExecutor(count_workers())
    try:
        for future in as_completed([pool.submit(as_the_caller, item) for item in items]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
