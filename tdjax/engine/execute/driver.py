"""Running a sweep's tasks, chunk by chunk, on every core."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from tdjax.engine.execute.checkpoint import CheckpointStore
from tdjax.engine.execute.compiled import Compiled
from tdjax.engine.execute.devices import shard
from tdjax.engine.execute.plan import Plan, Task
from tdjax.engine.execute.seed_inputs import InputMaker
from tdjax.engine.execute.threads import in_threads
from tdjax.engine.trace.batch import in_full_rank
from tdjax.engine.trace.one_run import Fixed, Given, OneRun, Run
from tdjax.engine.trace.outcome import conclude
from tdjax.engine.trace.traced_sweep import TracedSweep
from tdjax.numerics.flags import platform
from tdjax.system.cores import count_cores
from tdjax.system.memory import SMALLER_PROBLEM, SURELY_FITS, check_room, machine_bytes
from tdjax.system.states import named_arrays, restore
from tdjax.tracing.digest import digest

# How often a task that is still running saves its state.
SNAPSHOT_SECONDS = 20.0


def count_workers() -> int:
    return count_cores() if platform() == "cpu" else 1


def name_of(task: Task, plan: Plan) -> str:
    return digest(plan, task)[:20]


def run_tasks(
    traced: TracedSweep,
    one: OneRun,
    compiled: Compiled,
    tasks: Sequence[Task],
    tick: Callable[[int], object],
    store: CheckpointStore,
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as it ends. `tick` is told of the steps or episodes done."""
    spec, plan = traced.spec, compiled.plan
    length, limits = spec.scoring.length, spec.limits
    ((_, make_inputs),) = in_threads(lambda _: InputMaker(traced, one.setup), [None], 1)
    abandoned = threading.Event()

    def progress(run: Run, done: int) -> float:
        """The steps or episodes that the runs have done, on average. One that is stuck is done."""
        if not one.by_episodes:
            return min(done, length)
        axes = (one.run_axes.clock, one.run_axes.episode_steps)
        clock, steps = (
            in_full_rank(np.asarray(x), own, plan.shape)
            for x, own in zip((run.clock, run.episode_steps), axes)
        )
        return np.where(steps < limits[1], clock, length).mean()

    def work(task: Task) -> dict[str, np.ndarray]:
        given = Given(traced.settings_at(task.places), make_inputs(task.places))
        given = shard(plan, traced.shape, given, one.given_axes)
        (run, cursors), first = jax.block_until_ready(compiled.start(given)), 0
        name, saved_at, reported = f"open-{name_of(task, plan)}", time.monotonic(), 0
        for snapshot in store.read(name):
            first = int(snapshot.pop("done"))
            run, cursors = restore(snapshot, (run, cursors))
        for done in itertools.count(first, plan.chunk):
            reached = progress(run, done)
            tick(int(task.runs * reached) - reported)
            reported = int(task.runs * reached)
            if reached == length:
                break
            if store.folder and time.monotonic() - saved_at > SNAPSHOT_SECONDS:
                store.write(name, named_arrays((run, cursors)) | {"done": done})
                saved_at = time.monotonic()
            if compiled.take:
                cursors, items = compiled.take(given.inputs.instance.stream, cursors)
            else:
                items = traced.problem.data  # pyright: ignore[reportAttributeAccessIssue]
            total = plan.chunk if one.by_episodes else min(plan.chunk, length - done)
            for within, count in compiled.pace.stretches(total):
                if abandoned.is_set():
                    return {}
                stops = spec.scoring.stops(0 if one.by_episodes else done + within)
                bounds = np.int32(within + (0 if compiled.take else done)), np.int32(count)
                run = compiled.advance(Fixed(given, stops, limits), run, items, *bounds)
                run.points.block_until_ready()  # Calls that queued up would hold all their inputs.
            if run.check and spec.check_values and not run.check.passed():
                spec.check_values()
        finished = jax.block_until_ready(compiled.finish(given, run.state))
        finished, run = jax.device_get((finished, run._replace(state=None)))
        with np.errstate(all="ignore"):
            results = conclude(traced, one, run, finished, plan.shape, np)
        results = {
            n: np.broadcast_to(x, plan.shape + x.shape[len(plan.shape) :])
            for n, x in results.items()
        }
        traced.problem.check_result(results)
        if results["diverged"].any():
            traced.problem.check_cursor(cursors)
        return {
            name: values
            for name, values in results.items()
            if name not in traced.arrays or name[0] != "_"
        }

    workers = count_workers() if plan.devices == 1 else 1
    if compiled.bytes > SURELY_FITS:
        check_room(f"One batch of {traced.learner_name}", compiled.bytes, SMALLER_PROBLEM)
        workers = max(1, min(workers, machine_bytes() // compiled.bytes))
    try:
        yield from in_threads(work, tasks, workers)
    finally:
        abandoned.set()
