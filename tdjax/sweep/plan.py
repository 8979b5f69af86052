"""How a job is cut up: into lanes and blocks for the processor, tasks for threads, chunks in time.

The costs here are rough, in nanoseconds. They choose between equal results, never a result.
"""

import functools
import itertools
import math
import operator
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from tdjax.core.jaxprs import Program
from tdjax.core.native import LARGEST_INLINE_PRODUCT
from tdjax.sweep.job import Job
from tdjax.sweep.world import SEED

# LLVM unrolls a loop over fewer lanes than this instead of vectorising it.
_FEWEST_LANES = 32
_MOST_LANES = 128
_CACHE_BYTES = 512 * 1024
_LARGEST_MATRIX = 160 * 160
_MOST_REPEATS = 3
_STRIDE = 250
_FEWEST_FOR_PRODUCTS = 16
_CALL_NS = 5e7
_CHUNK_BYTES = 4 * 2**20
# No large power of two: rows that far apart would fight over the same cache sets.
_CHUNKS = (5, 25, 125, 250, 500, 1000, 5000, 25_000)
# A call this long makes Python's share small. Longer ones would only leave the cache.
_ENOUGH_NS = 5e6
_TASK_BYTES = 64 * 2**20
_ACCELERATOR_BYTES = 2**30


class Plan(NamedTuple):
    """A block runs `seeds` × `settings` side by side; a task is `groups` × `blocks` of those.

    Attributes:
        lanes: the width of a block on the fast path, padding included; 0 without lanes.
        lane_axes: the mark of the axes that vary within a block.
        chunk: the steps of one call.
        devices: how many share a task, on the plain path.
        stride: the steps of one matrix product; 0 to take them one by one.
    """

    lanes: int
    lane_axes: int
    seeds: int
    settings: int
    groups: int = 1
    blocks: int = 1
    chunk: int = 1
    devices: int = 1
    stride: int = 0


def setting_order(plan: Plan, shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of the settings, a row for each block. Repeats pad the rows."""
    inner = [axis for axis in range(len(shape)) if plan.lane_axes & 2 << axis]
    outer = [axis for axis in range(len(shape)) if axis not in inner]
    width = math.prod(shape[axis] for axis in inner)
    order = np.arange(math.prod(shape)).reshape(shape).transpose(outer + inner).reshape(-1, width)
    return np.pad(order, ((0, 0), (0, -width % plan.settings)), "edge").reshape(-1, plan.settings)


def fast_plan(job: Job, seeds: int, steps: int, scored: float, workers: int) -> Plan:
    """The cheapest of the ways to fill the lanes."""
    costs = _Costs(job, scored)

    def duration(plan: Plan) -> float:
        groups, blocks = _counts(plan, job.shape, seeds)
        # Workers that share a group's blocks each sample it anew.
        sharing = min(blocks, max(1, workers // groups))
        each = math.ceil(blocks / sharing) * costs.block(plan) + costs.gather(plan)
        return math.ceil(groups * sharing / workers) * each

    plan = min(_lane_plans(job, seeds), key=duration)
    groups, blocks = _counts(plan, job.shape, seeds)
    width, cost = plan.seeds * plan.settings, costs.block(plan)
    chunk = _chunk(job, steps, plan.seeds, cost, groups * blocks / workers)
    room = max(1, min(_CALL_NS / (max(cost, 1) * chunk), _TASK_BYTES / (width * costs.run_bytes)))
    per_task = _even(blocks, room, workers if groups < workers else 1)
    room = min(room / per_task, _CHUNK_BYTES / (chunk * plan.seeds * _bytes(job.programs.item)))
    room = min(room, _TASK_BYTES / (plan.seeds * _world_bytes(job)))
    return plan._replace(groups=_even(groups, room, workers), blocks=per_task, chunk=chunk)


def pays(plan: Plan, job: Job) -> bool:
    """Whether the fast path beats `vmap`.

    That keeps one large matrix in cache, calls the library for its products, and runs once for
    all settings that differ only at read-out.
    """
    programs = job.programs
    if not plan.lane_axes and programs.step.largest_product > LARGEST_INLINE_PRODUCT:
        return False
    used = functools.reduce(operator.or_, jax.tree.leaves(programs.marks.state), 0)
    repeats = math.prod(size for axis, size in enumerate(job.shape) if not used & 2 << axis)
    matrices = [leaf.size for leaf in jax.tree.leaves(programs.state) if leaf.ndim > 1]
    return repeats <= _MOST_REPEATS and max(matrices, default=0) <= _LARGEST_MATRIX


def products_pay(lanes: Plan, job: Job, scored: float) -> bool:
    """Whether matrix products over many steps beat lanes. Every score cuts one short."""
    wide = job.num_features >= _FEWEST_FOR_PRODUCTS
    return job.takes_blocks and scored * _STRIDE <= 1 and (wide or not pays(lanes, job))


def product_plan(job: Job, seeds: int, steps: int, workers: int) -> Plan:
    """As many settings as keep their traces in cache, and as many seeds as leave chunks long."""
    costs, item = _Costs(job, 0), _bytes(job.programs.item)
    room = _CACHE_BYTES * 8 / (costs.run_bytes + _STRIDE * item)
    together = _even(math.prod(job.shape), room, workers if seeds < workers else 1)
    cost, enough = 0.02 * together * costs.total, min(steps, 4 * _STRIDE)
    room = min(_CHUNK_BYTES / item, _CALL_NS / cost) / enough
    room = min(room, _TASK_BYTES / (together * costs.run_bytes + _world_bytes(job)))
    plan = Plan(0, (2 << len(job.shape)) - 1, _even(seeds, room, workers), together)
    chunk = _chunk(job, steps, plan.seeds, plan.seeds * cost)
    return plan._replace(chunk=chunk, stride=min(chunk, _STRIDE))


def plain_plan(job: Job, seeds: int, steps: int, workers: int, cpu: bool, devices: int) -> Plan:
    """As many runs at once as there is room for, and a share for each worker."""
    costs, settings = _Costs(job, 0), math.prod(job.shape)
    budget = devices * (_CACHE_BYTES * 8 if cpu else _ACCELERATOR_BYTES)
    workers = workers if devices == 1 else 1
    together = _even(settings, budget / costs.run_bytes, workers if seeds < workers else 1)
    room = min(budget / (together * costs.run_bytes), _TASK_BYTES * 4 / _world_bytes(job))
    plan = Plan(0, (2 << len(job.shape)) - 1, _even(seeds, room, workers), together)
    if seeds >= devices:
        plan = plan._replace(seeds=math.ceil(plan.seeds / devices) * devices, devices=devices)
    elif settings > 1:
        plan = plan._replace(settings=math.ceil(together / devices) * devices, devices=devices)
    cost = plan.seeds * together * costs.total * (0.05 if cpu else 0.002)
    return plan._replace(chunk=_chunk(job, steps, plan.seeds, cost))


def _lane_plans(job: Job, seeds: int) -> list[Plan]:
    vector = 64 // job.dtype.itemsize
    plans = [Plan(1, 0, 1, 1)]
    sized = [axis for axis, size in enumerate(job.shape) if size > 1]
    for count in range(len(sized) + 1):
        for inner in itertools.combinations(sized, count):
            width, mark = math.prod(job.shape[axis] for axis in inner), sum(2 << i for i in inner)
            shapes = [(1, part) for part in _parts(width, _MOST_LANES)]
            shapes += [(part, width) for part in _parts(seeds, _MOST_LANES // width) if part > 1]
            for some_seeds, settings in shapes:
                lanes = max(_FEWEST_LANES, -(-some_seeds * settings // vector) * vector)
                if settings == 1 and lanes - some_seeds < vector:
                    some_seeds = lanes  # Sampling a seed twice costs less than padding its data.
                plans.append(Plan(lanes, mark | (SEED * (some_seeds > 1)), some_seeds, settings))
    return [plan for plan in plans if plan.lane_axes or plan.lanes == 1]


def _parts(total: int, most: int) -> list[int]:
    """A few sizes, none above `most`, that cut `total` into nearly equal parts."""
    if most < 1:
        return []
    fewest = math.ceil(total / most)
    return sorted({math.ceil(total / parts) for parts in (*range(fewest, fewest + 4), 2 * fewest)})


def _even(total: int, most: float, multiple: int = 1) -> int:
    """The size of equal parts of `total`, at most `most`, that `multiple` workers share evenly."""
    fewest = math.ceil(total / max(1, int(most)))

    def waste(parts: int) -> tuple[float, int]:
        size = math.ceil(total / parts)
        rounds = math.ceil(math.ceil(total / size) / multiple)
        return round(rounds * size * multiple / total, 1), parts

    return math.ceil(total / min(range(fewest, 2 * fewest + 4 * multiple), key=waste))


def _counts(plan: Plan, shape: tuple[int, ...], seeds: int) -> tuple[int, int]:
    inner = math.prod(size for axis, size in enumerate(shape) if plan.lane_axes & 2 << axis)
    return math.ceil(seeds / plan.seeds), math.prod(shape) // inner * math.ceil(
        inner / plan.settings
    )


def _chunk(job: Job, steps: int, seeds: int, cost: float, blocks: float = 1) -> int:
    """One of a few lengths, so that runs of other lengths share the compiled program."""
    most = min(_CHUNK_BYTES / (seeds * _bytes(job.programs.item)), _CALL_NS / max(cost, 1))
    most = min(most, max(1000, _ENOUGH_NS / max(cost * blocks, 1)))
    fitting = [length for length in _CHUNKS if length <= most] or _CHUNKS[:1]
    return next((length for length in fitting if length >= steps), fitting[-1])


def _bytes(tree: Any) -> int:
    return 1 + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _world_bytes(job: Job) -> int:
    shapes, marks = jax.tree.leaves(job.worlds.shapes), jax.tree.leaves(job.worlds.marks)
    return _bytes([shape for shape, mark in zip(shapes, marks) if mark])


class _Costs:
    """The work of one step, by the axes that it depends on."""

    def __init__(self, job: Job, scored: float) -> None:
        programs = job.programs
        self._work: Counter[int] = Counter()
        self._operations = 0.0
        self._add(programs.step, programs.marks, 1)
        self._add(programs.score, programs.marks[:3], scored)
        self.total = sum(self._work.values())
        self.run_bytes = _bytes(programs.state)
        self._itemsize = job.dtype.itemsize
        self._inputs = _bytes(programs.item) / self._itemsize
        self._state = list(
            zip(jax.tree.leaves(programs.state), jax.tree.leaves(programs.marks.state))
        )

    def _add(self, program: Program, marks: Any, share: Any) -> None:
        found = program.spread(marks)
        for step in program.steps:
            self._work[found[step.outputs[0]] if step.outputs else 0] += share * step.work
            self._operations += share

    def block(self, plan: Plan) -> float:
        varying = sum(work for mark, work in self._work.items() if mark & plan.lane_axes)
        held = plan.lanes * _bytes([leaf for leaf, mark in self._state if mark & plan.lane_axes])
        spill = (
            1 + 0.1 * (held > 32 * 1024) + 0.5 * (held > _CACHE_BYTES) + held / (8 * _CACHE_BYTES)
        )
        wide = 0.004 * self._itemsize * plan.lanes * varying * spill
        return 0.5 * self._operations + 0.015 * self._itemsize * (self.total - varying) + wide

    def gather(self, plan: Plan) -> float:
        """The cost of sampling a step, and of turning it so that seeds lie along the lanes."""
        return (50 + self._inputs) * plan.seeds + (plan.seeds > 1) * 0.5 * plan.lanes * self._inputs
