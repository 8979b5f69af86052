"""How a batch is run: by which method, in which tasks for the threads, and in which chunks.

The costs here are rough counts of cycles. They choose between equal results, never a result.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from tdjax.engine.primitive.fallback import why_not_generated
from tdjax.engine.primitive.generated import cost_model
from tdjax.engine.program.batch import SEED, Shape, only, union
from tdjax.engine.program.run_program import Method, RunProgram
from tdjax.engine.program.scoring import Scoring
from tdjax.numerics.flags import platform

# A few lengths, so that runs of other lengths share a compiled program.
_CHUNKS = (5, 25, 125, 250, 500, 1000, 2500, 5000, 25_000)
_CHUNK_BYTES, _SAMPLED_CHUNK = 4 * 2**20, 2**14
# A call is short enough to hear Ctrl-C after it, and long enough to make Python's share small.
_MOST_CYCLES, _CALL_CYCLES, _TASK_CYCLES = 2e8, 3e5, 3e6
_SAMPLING_CYCLES, _SHORT_TASK = 60, 5e8
_STATE_BYTES = {"generated": 32 * 2**20, "products": 4 * 2**20, "plain": 4 * 2**20}
_INPUT_BYTES = 32 * 2**20
_ACCELERATOR_BYTES = 2**30


class Plan(NamedTuple):
    """A task has the `shape` of a smaller batch. Each call runs `chunk` steps on `devices`."""

    shape: Shape
    chunk: int
    devices: int = 1


class Task(NamedTuple):
    """Positions along each axis of the grid, and in the list of seeds. Repeats pad them."""

    places: tuple[np.ndarray, ...]

    @property
    def runs(self) -> int:
        return math.prod(int(each[-1] - each[0]) + 1 for each in self.places)


def choose_method(
    program: RunProgram, scoring: Scoring, block: int, can_score_apart: bool = True
) -> Method:
    """The `fallback` is the end of a sentence that explains it.

    Args:
        block: how many steps one product of matrices may take, or 0 if the process has none.
    """
    apart = can_score_apart and program.can_score_apart
    is_seldom_read = not program.scored or (apart and scoring.share * block <= 1)
    if block and is_seldom_read and not (program.counts_episodes or program.reads_last_step):
        return Method("products", apart, block=block)
    if not (reason := why_not_generated(program.stepping.jaxpr)):
        return Method("generated")
    if apart and not why_not_generated(program.learning.jaxpr):
        return Method("generated", True)
    return Method("plain", apart, reason)


def single_plan(stack: PyTree, scoring: Scoring, least: int) -> tuple[Plan, PyTree, bool]:
    """The plan of one run, its stack where the driver wants it, and whether that is read in place.

    Chunks have one of a few lengths, so data of another length seldom compiles anything new.

    Args:
        least: the shortest chunk that blocks of products need, or 0 if there are none.
    """
    if stack is None:
        return Plan((), _SAMPLED_CHUNK), None, False
    leaves = jax.tree.leaves(stack)
    size = sum(x.nbytes for x in leaves)
    on_device = sum(x.nbytes for x in leaves if isinstance(x, jax.Array) and len(x.devices()) == 1)
    if on_device > max(_CHUNK_BYTES, size / 2) and scoring.length < 2**31 and not least:
        return Plan((), scoring.length), jax.device_put(stack), True
    chunk, row_bytes = least or 64, size // scoring.length
    most = max(min(_CHUNK_BYTES // row_bytes, 2**20), 4 * chunk)
    while chunk < scoring.length and 4 * chunk <= most:
        chunk *= 4
    return Plan((), chunk), jax.tree.map(np.asarray, stack), False


def tasks_of(plan: Plan, shape: Shape) -> list[Task]:
    def cut(total: int, size: int) -> np.ndarray:
        return np.arange(-(-total // size) * size).clip(max=total - 1).reshape(-1, size)

    # The seeds change slowest, so that neighbouring tasks share their problems.
    *grid, seeds = map(cut, shape, plan.shape)
    return [Task((*places, some)) for some in seeds for places in itertools.product(*grid)]


def make_plan(
    program: RunProgram,
    method: Method,
    shape: Shape,
    steps: int,
    workers: int,
    devices: int,
    in_place: bool,
) -> Plan:
    """The shape of a task is improved one axis at a time, until no change makes the sweep faster.

    Args:
        in_place: whether the loop reads recorded data where it is, so that nothing is sampled.
    """
    step_cycles, on_cpu = _step_cycles(program, method, shape), platform() == "cpu"
    state_bytes, item_bytes = (
        _bytes(program.run, program.run_axes),
        _bytes(program.item, program.item_axes),
    )
    input_bytes = _bytes(program.constants[1:], program.constant_axes[1:])
    room = devices * (_STATE_BYTES[method.steps] if on_cpu else _ACCELERATOR_BYTES)
    workers = workers if devices == 1 else 1

    def chunk_for(task: Shape) -> int:
        most = _MOST_CYCLES / step_cycles(task)
        if not in_place:
            most = min(most, (_CHUNK_BYTES if on_cpu else room) / item_bytes(task))
        if program.by_episodes:  # The runs end at some unknown step.
            most = min(most, 1000)
        fitting = [length for length in _CHUNKS if length <= most] or _CHUNKS[:1]
        return next((length for length in fitting if length >= steps), fitting[-1])

    def duration(task: Shape) -> float:
        count = math.prod(-(-total // size) for total, size in zip(shape, task))
        streams = math.prod(only(task, union(program.item_axes)))
        sampling = 0 if in_place else _SAMPLING_CYCLES * streams + item_bytes(task) / 8
        calls = -(-steps // chunk_for(task)) * (_CALL_CYCLES + min(state_bytes(task), 2**22))
        cycles = steps * (step_cycles(task) + sampling) + calls + _TASK_CYCLES + input_bytes(task)
        crowding = max(1, state_bytes(task) / room, input_bytes(task) / max(room, _INPUT_BYTES))
        if method.steps == "products":  # BLAS is faster on one seed at a time than on a batch.
            crowding *= task[-1]
        # A long last task leaves other workers idle, and an interruption loses those that run.
        return (-(-count // workers) * cycles + 0.15 * max(0, cycles - _SHORT_TASK)) * crowding**2

    task, before = shape, None
    while task != before:
        before = task
        for axis in reversed(range(len(shape))):
            sizes = _sizes(shape[axis])
            task = min(((*task[:axis], size, *task[axis + 1 :]) for size in sizes), key=duration)
    if devices > 1 and max(shape) > 1:
        axis = sharded_axis(shape, devices)
        task = (*task[:axis], -(-task[axis] // devices) * devices, *task[axis + 1 :])
        return Plan(task, chunk_for(task), devices)
    return Plan(task, chunk_for(task))


def sharded_axis(shape: Shape, devices: int) -> int:
    """The devices share the seeds if there are enough of them, and else the longest axis."""
    return len(shape) - 1 if shape[-1] >= devices else int(np.argmax(shape))


def _sizes(total: int) -> list[int]:
    """Sizes that cut `total` into nearly equal parts, or that fill whole vectors."""
    equal = {-(-total // parts) for parts in (*range(1, 9), 10, 12, 16, 20, 25, 32, 50, 100)}
    powers = {2**power for power in range(total.bit_length())}
    return sorted(equal | powers, reverse=True)


def _step_cycles(program: RunProgram, method: Method, shape: Shape) -> Callable[[Shape], float]:
    """From the shape of a task to the cycles that one step of all its runs takes."""
    if method.steps == "generated":
        body = program.learning if method.scored_apart else program.stepping
        return cost_model(
            body.jaxpr, program.chunk_axes, program.run_axes, program.item_axes, shape
        )
    per_element = 0.05 if method.steps == "products" else 0.2 if platform() == "cpu" else 0.01
    work = min(program.learning.work, 1e5) * per_element
    return lambda task: 500 + work * math.prod(only(task, union(program.run_axes) | SEED))


def _bytes(types: PyTree, axes: PyTree[int]) -> Callable[[Shape], int]:
    """From the shape of a task to the bytes of those of its arrays that vary over the batch."""
    sizes: dict[int, int] = {}
    for leaf, own in zip(jax.tree.leaves(types), jax.tree.leaves(axes), strict=True):
        sizes[own] = sizes.get(own, 0) + leaf.size * leaf.dtype.itemsize
    return lambda task: 1 + sum(n * math.prod(only(task, own)) for own, n in sizes.items() if own)
