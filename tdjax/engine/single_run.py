"""A single run, which is a batch of one. `td.run`, `td.record` and `Control.run` all come here."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from tdjax.core import random
from tdjax.core.learner import Estimate, Learner
from tdjax.core.process import Process, Step
from tdjax.core.requirements import Needs
from tdjax.core.stepping import is_wide
from tdjax.engine import loop
from tdjax.engine.drivers.host import HostDriver, Position
from tdjax.engine.drivers.plan import choose_method, single_plan
from tdjax.engine.drivers.pure import run_pure
from tdjax.engine.program.batch import all_of
from tdjax.engine.program.records import Recorder, recorded
from tdjax.engine.program.run_program import Method, Readings, RunProgram, form_of
from tdjax.engine.program.scoring import Scoring
from tdjax.engine.program.traced_process import (
    ProblemInstance,
    RunConstants,
    TracedProcess,
    TracedStream,
)
from tdjax.numerics.flags import is_debugging, is_set, platform
from tdjax.numerics.keys import is_key
from tdjax.numerics.precision import full_precision, has_overflowed, is_float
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
_METHODS = (
    "step",
    "step_block",
    "sparse_form",
    "takes_sparse",
    "needs",
    *Needs._fields,
)


class Ending(NamedTuple):
    """What is read after a run's last step. The last two are None unless they were asked for."""

    state: PyTree
    fault: PyTree
    estimate: Estimate | None
    blew_up: Bool[Array, ""] | None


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
        estimate = blew_up = None
        if evaluates:
            estimate = process.read(state)
            blew_up = thaw(instance.problem).blew_up(
                estimate, instance.weights, instance.seed, step
            )
        ending = Ending(step.state, step.fault, estimate, blew_up)
        return Readings([], [], record and recorded(record, step), freeze(own_states(ending)))

    learner = jax.tree.map(lambda x: _in_dtype(x, dtype) if is_float(x) else x, learner)
    sparse = stack is None or is_wide(stack.features)
    traceless, lazy = (
        traceless and sparse and has_no_traces(learner),
        platform() == "cpu" and not is_traced,
    )
    constants = RunConstants(*freeze((learner, instance), eqx.is_array), [])
    with interruptible(), full_precision():
        if is_set("disable_jit") and not (is_traced and scoring.by_episodes):
            process = problem.make_process(learner, instance.weights, instance.seed)
            return _uncompiled(process, instance, stack, scoring, read)
        constants, stack = varying_alike((constants, stack))
        types = jax.tree.map(jax.typeof, constants), jax.tree.map(loop.row_type, stack)
        trace = functools.partial(_trace, read, *types, Allowed(lambda: traceless, lazy))
        asked = types, Static(record), traceless, lazy, evaluates
        traced = trace() if instance.stream else unless_edited(asked, _METHODS, trace)
        return _drive(traced, types[0], constants, scoring, stack, is_traced)


def _trace(
    read: Callable[..., Readings], types: RunConstants, item: PyTree, allowed: Allowed
) -> _Traced:
    setting, instance, _ = types
    stream = instance.stream and TracedStream(thaw(instance.problem), instance.stream)
    process = TracedProcess(thaw, setting, instance, stream.item if stream else item, allowed)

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
    is_short = process.has_sparse_features or (
        process.takes_blocks and scoring.length < _BLOCK // 2
    )
    size = process.takes_blocks * (_SHORT_BLOCK if is_short else _BLOCK)
    choose = functools.partial(choose_method, program, scoring, size, not is_pure)
    method = cached(("method", *key, size, scoring.every, is_pure), choose)
    blocks = traced.blocks(size) if method.steps == "products" else None
    # Where no code can be generated, the loop says why.
    method = method if blocks else Method("generated", method.scored_apart)
    key = (*key, method, blocks.fingerprint if blocks else "")
    if is_pure:
        pure = functools.partial(run_pure, program, method, blocks, scoring, ())
        if all(fingerprints):
            pure = cached(("pure", *key, scoring._replace(curve=())), lambda: jax.jit(pure))
        readings = pure(constants, stack)[0]
        records, final = thaw(_like(reading.result, readings))[2:]
        return Outcome(final, records)

    plan, stack, in_place = single_plan(stack, scoring, _BLOCK if blocks else 0)
    stack_types = jax.tree.map(jax.typeof, stack) if in_place else None
    key = ("host", *key, plan, in_place, is_debugging())
    driver = cached(key, lambda: HostDriver(program, method, plan, blocks, stack_types))

    def advanced(position: Position, until: int | None = None) -> Position:
        positions = driver.advance(constants, scoring, stack, position, until)
        return collections.deque(itertools.chain([position], positions), 1)[0]

    def ending(finished: PyTree) -> Ending:
        return thaw(_like(reading.result.final, finished))

    kept: list[Position] = []

    def state_after(steps: int, keep: Callable[[PyTree], bool]) -> PyTree:
        # The driver uses up the position that it is given.
        start = jax.tree.map(_copy, kept[0]) if kept else driver.start(constants)
        position = advanced(start, steps)
        state = ending(driver.finish(constants, position)[0]).state
        kept[:] = [position] if keep(state) else kept
        return state

    end = advanced(driver.start(constants))
    finished, records = driver.finish(constants, end), None
    if slots:
        run = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), end.run._replace(kept=[]))
        records = program.results(run, finished, scoring, (), np)[0].records
        records = thaw(jax.device_put(_like(reading.result.records, records)))
    return Outcome(ending(finished[0]), records, state_after, end.done)


def where_diverged(outcome: Outcome) -> tuple[int, str] | None:
    """The first step after which the learner's state had failed, and words that say how.

    A state fails when it stops being finite, or, if it never does, when it overflows. Bisection
    takes as long as one more run.
    """
    if _first_part(has_overflowed, outcome.ending.state) is None:
        return None
    failed_part, how = functools.partial(_first_part, _is_not_finite), "stopped being finite"
    if failed_part(outcome.ending.state) is None:
        failed_part, how = functools.partial(_first_part, has_overflowed), "overflowed"
    assert outcome.state_after
    sound, failed, part = -1, outcome.steps, failed_part(outcome.ending.state)
    while failed - sound > 1:
        middle = 0 if sound < 0 else (sound + failed) // 2
        found = failed_part(outcome.state_after(middle, lambda x: failed_part(x) is None))
        sound, failed, part = (middle, failed, part) if found is None else (sound, middle, found)
    return failed, f"its state{part} {how}"


def _is_not_finite(array: Array) -> bool:
    return not np.isfinite(array).all()


def _first_part(has_failed: Callable[[Array], object], state: PyTree) -> str | None:
    """The path of the first array of floats that has failed, such as ".weights"."""
    leaves = jax.tree.leaves_with_path(state)
    paths = (path for path, leaf in leaves if is_float(leaf) and has_failed(leaf))
    return next(map(jax.tree_util.keystr, paths), None)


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
        cursor, records, done, clock, length = (
            instance.stream and instance.stream.start,
            [],
            0,
            0,
            0,
        )
        while True:
            row = done
            if instance.stream:
                (cursor, items), row = instance.stream.take(cursor, 1), 0
            item = jax.tree.map(lambda x: jnp.asarray(x[row]), items if instance.stream else stack)  # noqa: B023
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
