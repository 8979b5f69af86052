"""A sweep that is ready to run, and the running of it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from tdjax.core.jaxprs import plain_data
from tdjax.core.memory import check_fits
from tdjax.core.precision import full_precision
from tdjax.sweep.checkpoint import Identity, Pieces, digest
from tdjax.sweep.devices import agreed, merge_hosts
from tdjax.sweep.driver import Task, count_workers, run_tasks, tasks_of
from tdjax.sweep.job import Job, jobs_of
from tdjax.sweep.kernels import Kernels, compile_job
from tdjax.sweep.outcome import conclude, result_shapes
from tdjax.sweep.recorded import Recorded
from tdjax.sweep.request import Request
from tdjax.sweep.threads import in_threads


class Sweep:
    """Making one traces the request, so whatever is wrong with it is raised before any work."""

    def __init__(self, request: Request) -> None:
        self.request, self.runs = request, math.prod(request.shape) * len(request.seeds)
        self.updates = self.runs * request.scoring.steps
        self._workers = agreed(count_workers())
        with full_precision():
            self.jobs = list(jobs_of(request))
        self._shapes: dict[str, Any] = {}
        for _, job in self.jobs:
            self._shapes |= result_shapes(job, request)
        sizes = {name: each.size * each.dtype.itemsize for name, each in self._shapes.items()}
        self.bytes, most = self.runs * sum(sizes.values()), max(sizes, key=sizes.__getitem__)
        copies = 1 + jax.process_count() * (jax.process_count() > 1)
        check_fits(self.runs, self.bytes * copies, f", most of it for {most}")

    @functools.cached_property
    def identity(self) -> Identity:
        request = self.request
        values = [np.asarray(axis.values, float) for axis in request.grid.values() if axis.numeric]
        kinds = [[job.learner_name, str(job.metric_name), str(job.dtype)] for _, job in self.jobs]
        data = digest(jax.tree.map(plain_data, self.jobs[0][1].world_arguments))
        asked = (list(request.grid), request.shape, values, request.seeds, tuple(request.scoring))
        return Identity(
            digest(asked, kinds, data if isinstance(request.problem, Recorded) else ""),
            digest([[job.identity, job.fixed] for _, job in self.jobs], data),
        )

    def compile(self) -> list[Kernels]:
        return [compile_job(job, self.request, self._workers) for _, job in self.jobs]

    def run(
        self, tick: Callable[[int], Any], pieces: Pieces
    ) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Results that lead with (setting, seed), and notes on how they were reached."""
        request = self.request
        ((_, kernels),) = in_threads(Sweep.compile, [self], 1)
        filled = np.zeros((math.prod(request.shape), len(request.seeds)), bool)
        results = {
            name: np.full(
                filled.shape + each.shape, np.nan if each.dtype.kind == "f" else 0, each.dtype
            )
            for name, each in self._shapes.items()
        }
        flat = np.arange(len(filled)).reshape(request.shape)
        for number, ((index, job), compiled) in enumerate(zip(self.jobs, kernels)):
            self._fill(
                results, filled, flat[index].ravel(), job, compiled, tick, pieces.within(number)
            )
        fallback = " ".join(sorted({each.fallback for each in kernels} - {""}))
        return merge_hosts(results, filled), {
            "path": "fast"
            if all(each.plan.lanes or each.plan.stride for each in kernels)
            else "plain",
            "fallback": fallback,
            "unbatched": ", ".join(
                name for name in request.grid if name not in self.jobs[0][1].swept
            ),
        }

    def _fill(
        self,
        results: dict[str, np.ndarray],
        filled: np.ndarray,
        settings: np.ndarray,
        job: Job,
        kernels: Kernels,
        tick: Callable[[int], Any],
        pieces: Pieces,
    ) -> None:
        def places(task: Task) -> Any:
            return np.ix_(settings[task.settings], task.seeds)

        def keep(task: Task, outcome: dict[str, np.ndarray]) -> None:
            for name, values in outcome.items():
                results[name][places(task)] = values.swapaxes(0, 1)
            filled[places(task)] = True

        def outcomes(tasks: list[Task], tick: Callable[[int], Any]) -> Iterator[Any]:
            for task, raw in run_tasks(job, kernels, self.request, tasks, tick, pieces):
                yield task, conclude(raw, self.request, job.metric_name is not None, np)

        for piece in pieces.read("done-*"):
            keep(Task(piece.pop("_seeds"), piece.pop("_settings")), piece)
        tasks = tasks_of(kernels.plan, job.shape, len(self.request.seeds))
        tasks = tasks[jax.process_index() :: jax.process_count()]
        if pieces.inherited:
            pieces.remove("open-*")
            begun = [task for task in tasks if filled[places(task)].any()]
            for task, outcome in outcomes(begun[:1] + begun[1:][-1:], lambda _: None):
                kept = {name: results[name][places(task)].swapaxes(0, 1) for name in outcome}
                pieces.check_repeat(kept, outcome, filled[places(task)].T)
        todo = [task for task in tasks if not filled[places(task)].all()]
        tick(
            self.request.scoring.steps
            * (len(settings) * filled.shape[1] - sum(t.runs for t in todo))
        )
        for task, outcome in outcomes(todo, tick):
            keep(task, outcome)
            if pieces.folder:
                name = task.name(kernels.plan)
                pieces.write(
                    f"done-{name}", outcome | {"_seeds": task.seeds, "_settings": task.settings}
                )
                pieces.remove(f"open-{name}")
