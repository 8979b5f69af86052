"""A single run, which is a batch of one. `td.run`, `td.record` and `Control.run` all come here."""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from tdjax.core import random
from tdjax.core.learner import Estimate, Learner, has_overflow
from tdjax.core.problem import FinishedRun
from tdjax.core.process import Process, Step
from tdjax.core.requirements import Needs
from tdjax.core.sparse import is_wide
from tdjax.engine import loop
from tdjax.engine.drivers.host import HostDriver, Position
from tdjax.engine.drivers.plan import choose_method, single_plan
from tdjax.engine.drivers.pure import run_pure
from tdjax.engine.primitive.fallback import log_once
from tdjax.engine.program.batch import all_of
from tdjax.engine.program.records import Recorder, recorded
from tdjax.engine.program.run_program import Method, RunProgram, form_of
from tdjax.engine.program.scoring import Scoring
from tdjax.engine.program.tally import Readings
from tdjax.engine.program.traced_process import (
    ProblemInstance,
    RunConstants,
    TracedProcess,
    TracedStream,
)
from tdjax.numerics.flags import is_debugging, is_set, platform
from tdjax.numerics.keys import is_key
from tdjax.numerics.precision import full_precision, is_float
from tdjax.numerics.varying import varying_alike
from tdjax.shortcuts.base import own_states
from tdjax.shortcuts.choice import Allowed, has_no_traces
from tdjax.system.interrupts import interruptible
from tdjax.system.memory import SURELY_FITS, check_room
from tdjax.tracing.cache import cached
from tdjax.tracing.edits import unless_edited
from tdjax.tracing.program import Program
from tdjax.tracing.static import Static, freeze, thaw

# Products want long blocks. The row updates of sparse features want ones that stay in the cache.
_BLOCK, _SHORT_BLOCK = 1024, 32
# A short run on a stack takes less time than tracing it, so its code is watched for edits instead.
_METHODS = ("step", "step_block", "sparse_form", "takes_sparse", "needs", *Needs._fields)


class Ending(NamedTuple):
    """What is read after a run's last step. The last two are None unless they were asked for."""

    state: PyTree
    fault: PyTree
    estimate: Estimate | None
    diverged: Bool[Array, ""] | None


class Outcome(NamedTuple):
    """A run's `Ending` and records.

    Attributes:
        state_after: it runs again, and gives the learner's state after so many steps. A call may
            go on from the latest one for which `keep` was true. Under tracing it is None.
        steps: the steps that were taken, or a few more.
    """

    ending: Ending
    records: PyTree
    state_after: Callable[[int, Callable[[PyTree], bool]], PyTree] | None = None
    steps: int = 0


class _Traced(NamedTuple):
    process: TracedProcess
    stream: TracedStream | None
    reading: Program[Readings]
    blocks: Callable[[int], Program]


def run_once(
    learner: Learner,
    instance: ProblemInstance,
    scoring: Scoring,
    record: Recorder | None = None,
    *,
    is_traced: bool,
    stack: PyTree = None,
    evaluates: bool = False,
    traceless: bool = True,
) -> Outcome:
    """Run a learner on a problem, from the host or, under tracing, as a pure function.

    Args:
        record: what to keep of the steps or episodes that `scoring` names.
        is_traced: whether the call is inside `jit`, or any argument is traced.
        stack: all the items, if the instance has no stream.
        evaluates: whether to read the estimate too, and judge its size.
        traceless: false if the first step may need an old trace, whatever λ is.
    """
    problem, dtype = instance.problem, instance.problem.dtype

    def read(process: Process, instance: ProblemInstance, state: PyTree, step: Step) -> Readings:
        estimate = diverged = None
        if evaluates:
            estimate, (seed, drawn, stream, weights) = process.read(state), thaw(instance)
            run = FinishedRun(step, lambda count: stream.take(stream.start, count)[1])
            diverged = drawn.blew_up(estimate, weights, seed, run) | has_overflow(estimate)
        ending = Ending(step.state, step.fault, estimate, diverged)
        return Readings([], [], record and recorded(record, step), freeze(own_states(ending)))

    learner = jax.tree.map(lambda x: _in_dtype(x, dtype) if is_float(x) else x, learner)
    traceless &= (stack is None or is_wide(stack.features)) and has_no_traces(learner)
    lazy = platform() == "cpu" and not is_traced
    constants = RunConstants(freeze(learner, eqx.is_array), freeze(instance, eqx.is_array), [])
    with interruptible(), full_precision():
        if is_set("disable_jit") and not (is_traced and scoring.by_episodes):
            process = problem.make_process(learner, instance.weights, instance.seed)
            return _uncompiled(process, instance, stack, scoring, read)
        constants, stack = varying_alike((constants, stack))
        types, item = jax.tree.map(jax.typeof, constants), jax.tree.map(loop.row_type, stack)
        trace = functools.partial(_trace, read, types, item, Allowed(lambda: traceless, lazy))
        asked = types, item, Static(record), traceless, lazy, evaluates
        traced = trace() if instance.stream else unless_edited(asked, _METHODS, trace)
        return _drive(traced, types, constants, scoring, stack, is_traced)


def _trace(
    read: Callable[..., Readings], types: RunConstants, item: PyTree, allowed: Allowed
) -> _Traced:
    setting, instance, _ = types
    stream = instance.stream and TracedStream(thaw(instance.problem), instance.stream)
    process = TracedProcess(thaw, setting, instance, stream.item if stream else item, allowed)
    if process.shortcuts.loss:
        log_once(process.shortcuts.loss)

    def reading(constants: RunConstants, state: PyTree, step: Step) -> Readings:
        return read(process.process(*constants[:2]), constants.instance, *thaw((state, step)))

    program = Program(reading, types, *process.stepping.result)
    return _Traced(process, stream, program, functools.cache(process.block_program))


def _drive(
    traced: _Traced,
    types: RunConstants,
    constants: RunConstants,
    scoring: Scoring,
    stack: PyTree,
    is_traced: bool,
) -> Outcome:
    process, stream, reading, _ = traced
    programs = [process.starting, process.stepping, reading, *([stream.sampling] if stream else [])]
    fingerprints = [each.fingerprint for each in programs]
    is_pure = is_traced or None in fingerprints
    slots = _slots(reading.result.records, scoring.points, is_pure)
    # A fingerprint leaves out custom derivatives, so the learner's classes are in the key too.
    key = (*fingerprints, form_of(scoring, [], slots), jax.tree.structure(types) if is_pure else ())
    arguments = process, stream, reading, types, all_of(types, 0), scoring, [], slots
    program = cached(("single run", *key), lambda: RunProgram(*arguments))
    has_short_blocks = process.takes_blocks and (
        process.has_sparse_features or scoring.length < _BLOCK // 2
    )
    block = _SHORT_BLOCK if has_short_blocks else _BLOCK * process.takes_blocks
    choose = functools.partial(choose_method, program, scoring, block, not is_pure)
    method = cached(("method", *key, block, scoring.every, is_pure), choose)
    blocks = traced.blocks(block) if method.block else None
    # Where no code can be generated, the loop falls back by itself, and says why.
    method = method if blocks else Method("generated", method.scored_apart)
    key, constants = (
        (*key, method, blocks.fingerprint if blocks else ""),
        _like(program.constants, constants),
    )
    if not is_pure:
        return _on_host(program, method, blocks, key, reading.result, constants, scoring, stack)
    pure = functools.partial(run_pure, program, method, blocks, scoring, ())
    if all(fingerprints):
        pure = cached(("pure", *key, scoring._replace(curve=())), lambda: jax.jit(pure))
    readings = thaw(_like(reading.result, pure(constants, stack)[0]))
    return Outcome(readings.final, readings.records)


def _on_host(
    program: RunProgram,
    method: Method,
    blocks: Program | None,
    key: tuple[Hashable, ...],
    types: Readings,
    constants: RunConstants,
    scoring: Scoring,
    stack: PyTree,
) -> Outcome:
    plan, stack, in_place = single_plan(stack, scoring, _BLOCK if blocks else 0)
    stack_types = jax.tree.map(jax.typeof, stack) if in_place else None
    key = ("host", *key, plan, in_place, is_debugging())
    driver = cached(key, lambda: HostDriver(program, method, plan, blocks, stack_types))
    if scoring.length > plan.chunk:  # Otherwise every call would send them to the device again.
        constants = jax.device_put(constants)

    def advanced(position: Position, until: int | None = None) -> Position:
        positions = driver.advance(constants, scoring, stack, position, until)
        return collections.deque(itertools.chain([position], positions), 1)[0]

    def ending(finished: PyTree) -> Ending:
        return thaw(_like(types.final, finished))

    kept: list[Position] = []

    def state_after(steps: int, keep: Callable[[PyTree], bool]) -> PyTree:
        # The driver uses up the position that it is given.
        start = jax.tree.map(_copy, kept[0]) if kept else driver.start(constants)
        position = advanced(start, steps)
        state = ending(driver.finish(constants, position)[0]).state
        kept[:] = [position] if keep(state) and steps % (method.block or 1) == 0 else kept
        return state

    end = advanced(driver.start(constants))
    finished, records = driver.finish(constants, end), None
    if scoring.points:
        run = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), end.run._replace(kept=[]))
        records = program.results(run, finished, scoring, (), np)[0].records
        records = thaw(jax.device_put(_like(types.records, records)))
    return Outcome(ending(finished[0]), records, state_after, end.done)


def _uncompiled(
    process: Process,
    instance: ProblemInstance,
    stack: PyTree,
    scoring: Scoring,
    read: Callable[..., Readings],
) -> Outcome:
    """Under `jax.disable_jit` the user's code runs on values, one step at a time."""

    def run(steps: float) -> tuple[Readings, list[PyTree], int]:
        state = process.init(random.key_for(instance.seed, random.Use.LEARNER))
        stream, records, done, clock, length = instance.stream, [], 0, 0, 0
        cursor = stream and stream.start
        while True:
            cursor, items = stream.take(cursor, 1) if stream else (None, stack)
            item = jax.tree.map(lambda x, row=0 if stream else done: jnp.asarray(x[row]), items)
            state, step = process.step(state, item)
            ticked = not scoring.by_episodes or bool(step.ends_episode)
            done, clock, length = done + 1, clock + ticked, 0 if ticked else length + 1
            if ticked and scoring.every and clock % scoring.every == 0:
                records.append(read(process, instance, state, step).records)
            if done >= steps or clock == scoring.length or length == scoring.episode_limit:
                return read(process, instance, state, step), records, done

    last, records, done = run(np.inf)
    missing = (
        jax.tree.map(lambda x: x * np.nan, last.records) if len(records) < scoring.points else None
    )
    records += [missing] * (scoring.points - len(records))
    records = jax.tree.map(lambda *rows: jnp.stack(rows), *records) if records else None
    return Outcome(
        thaw(last.final), thaw(records), lambda steps, _: thaw(run(steps)[0].final).state, done
    )


def _slots(records: PyTree, points: int, is_pure: bool) -> int:
    """Room for the points, rounded up so that runs of other lengths share a compiled program."""
    row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(records))
    remedy = "Keep less of each step, keep fewer steps, or use td.sweep, which can average them."
    check_room(f"A record of {points:,} points", 3 * points * row_bytes, remedy)
    rounded = max(1024, 4 ** (((points - 1).bit_length() + 1) // 2))
    return rounded if points and not is_pure and rounded * row_bytes < SURELY_FITS // 4 else points


def _in_dtype(number: PyTree, dtype: np.dtype) -> PyTree:
    return number.astype(dtype) if isinstance(number, jax.Array) else np.asarray(number, dtype)


def _like(model: PyTree, tree: PyTree) -> PyTree:
    """A cached program may come from a call with other objects in its trees, such as functions."""
    return jax.tree.structure(model).unflatten(jax.tree.leaves(tree))


def _copy(leaf: PyTree) -> PyTree:
    return leaf.copy() if isinstance(leaf, jax.Array) else leaf
