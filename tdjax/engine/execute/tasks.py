"""Running a sweep's tasks on every core, with a snapshot of each now and then."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from tdjax.engine.drivers.host import HostDriver, Position
from tdjax.engine.drivers.plan import Plan, Task
from tdjax.engine.execute.checkpoint import CheckpointStore
from tdjax.engine.execute.devices import shard
from tdjax.engine.execute.seed_inputs import InputMaker
from tdjax.engine.program.traced_process import RunConstants
from tdjax.engine.trace.outcome import conclude
from tdjax.engine.trace.seed_setup import SeedSetup
from tdjax.engine.trace.traced_sweep import TracedSweep
from tdjax.numerics.flags import platform
from tdjax.system.cores import count_cores
from tdjax.system.memory import SMALLER_PROBLEM, SURELY_FITS, check_room, machine_bytes
from tdjax.system.states import named_arrays, restore
from tdjax.system.workers import in_threads
from tdjax.tracing.digest import digest

# How often a task that is still running saves its state.
SNAPSHOT_SECONDS = 20.0


def count_workers() -> int:
    return count_cores() if platform() == "cpu" else 1


def name_of(task: Task, plan: Plan) -> str:
    return digest(plan, task)[:20]


def run_tasks(
    traced: TracedSweep,
    setup: SeedSetup,
    driver: HostDriver,
    tasks: Sequence[Task],
    tick: Callable[[int], object],
    store: CheckpointStore,
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as it ends. `tick` is told of the steps or episodes done."""
    scoring, problem = traced.spec.scoring, traced.problem
    plan, program = driver.plan, driver.program
    ((_, make_inputs),) = in_threads(lambda _: InputMaker(traced, setup), [None], 1)
    abandoned = threading.Event()

    def work(task: Task) -> dict[str, np.ndarray]:
        constants = RunConstants(traced.settings_at(task.places), *make_inputs(task.places))
        constants = shard(plan, traced.shape, constants, program.constant_axes)
        position, name, reported = driver.start(constants), f"open-{name_of(task, plan)}", 0
        for snapshot in store.read(name):
            done = int(snapshot.pop("done"))
            run, cursors = restore(snapshot, position[:2])
            position = Position(run, cursors, done)
        first, saved_at = position, time.monotonic()
        for position in driver.advance(constants, scoring, problem.recorded_steps, first):
            if abandoned.is_set():
                return {}
            reached = int(task.runs * driver.progress(position, scoring))
            tick(reached - reported)
            reported = reached
            is_due = time.monotonic() - saved_at > SNAPSHOT_SECONDS
            if store.folder and is_due and position.done % plan.chunk == 0:
                store.write(name, named_arrays(position[:2]) | {"done": position.done})
                saved_at = time.monotonic()
        tick(task.runs * scoring.length - reported)
        finished = driver.finish(constants, position)
        run, finished = jax.device_get((position.run._replace(kept=[]), finished))
        with np.errstate(all="ignore"):
            readings, unfinished = program.results(run, finished, scoring, plan.shape, np)
            results = conclude(traced, readings, unfinished, np)
        problem.check_fault(readings.final[1])
        if results["diverged"].any():
            problem.check_cursor(position.cursors)
        rank = len(plan.shape)
        return {n: np.broadcast_to(x, plan.shape + x.shape[rank:]) for n, x in results.items()}

    workers = count_workers() if plan.devices == 1 else 1
    if driver.bytes > SURELY_FITS:
        check_room(f"One batch of {traced.learner_name}", driver.bytes, SMALLER_PROBLEM)
        workers = max(1, min(workers, machine_bytes() // driver.bytes))
    try:
        yield from in_threads(work, tasks, workers)
    finally:
        abandoned.set()
