"""The part of a sweep that one set of traced programs can run."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from tdjax.core.agent import is_agent
from tdjax.core.contract import check_learner
from tdjax.core.errors import InputError
from tdjax.core.horde_estimate import own_kind
from tdjax.core.horde_state import horde_states_in
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import Problem
from tdjax.core.process import Step
from tdjax.core.requirements import Needs
from tdjax.engine.program.batch import Shape, bit
from tdjax.engine.program.run_program import RunProgram, form_of
from tdjax.engine.program.tally import Readings
from tdjax.engine.program.traced_process import RunConstants
from tdjax.engine.specify.makers import arrays_in_any_field
from tdjax.engine.specify.spec import SweepSpec
from tdjax.engine.trace.seed_setup import SeedSetup, TracedProblem, same_weights
from tdjax.engine.trace.traced_learner import LearnerMaker, Setting, TracedLearner
from tdjax.engine.trace.whole_numbers import batch_dtype, check_like_python
from tdjax.numerics.flags import platform
from tdjax.numerics.keys import plain_data
from tdjax.numerics.precision import is_float
from tdjax.shortcuts.base import own_states
from tdjax.shortcuts.choice import Allowed, has_no_traces
from tdjax.tracing.cache import cached
from tdjax.tracing.edits import by_code, unless_edited
from tdjax.tracing.program import Program
from tdjax.tracing.static import thaw
from tdjax.tracing.tracers import is_traced

# The positions along each axis of the grid.
Places = Sequence[Sequence[int] | np.ndarray]
# Problems that are traced already, by the identities of the problem and the initial weights.
TracedProblems = dict[tuple[int, int], TracedProblem]

Traced = TypeVar("Traced")

_MOST_INSPECTED = 2000


class TracedSweep:
    """The runs at some `places` of the grid, where only the keys `swept` vary in the learner.

    Args:
        lift: whether the learner's other numbers are arguments of the programs too.

    Attributes:
        weights: the initial weights, if the user gave the same ones for every seed.
    """

    def __init__(
        self, spec: SweepSpec, places: Places, swept: list[str], lift: bool, known: TracedProblems
    ) -> None:
        self.spec, self.places, self.swept = spec, [np.asarray(each) for each in places], swept
        self.shape: Shape = (*map(len, places), len(spec.seeds))
        first = tuple(each[0] for each in places)
        self.problem = spec.problem_at(first)
        self.weights = same_weights(self.problem, spec.weights)
        name = self._source_key = id(self.problem), id(spec.weights)
        self.source = known[name] = known.get(name) or self._trace_problem()
        self.dtype = self.source.instance.problem.dtype
        self._lift, self.fixed_by_field = lift, dict[str, np.ndarray]()
        ends = first, tuple(each[-1] for each in places)
        dtypes = [batch_dtype(spec, name, ends, self.dtype) for name in swept]
        self.whole_numbers = [name for name, dtype in zip(swept, dtypes) if dtype.kind == "i"]
        blank = [jax.ShapeDtypeStruct((), each, weak_type=each.kind == "i") for each in dtypes]
        chosen = spec.grid.setting(first, [k for k in spec.learner_keys if k not in swept])
        jax.eval_shape(lambda x: self._inspect(spec.make(**dict(zip(swept, x)), **chosen)), blank)
        self.setting = Setting(blank, list(self.fixed_by_field.values()))  # pyright: ignore[reportArgumentType]
        traced = self._trace_learner(chosen)
        self.process, self.reading, self.staged = traced.process, traced.reading, traced.staged
        if self.whole_numbers:
            check_like_python([self.process.starting, self.process.stepping, self.reading])
        self.metrics, self._problem_axes = self.staged.metrics, self._axes_of_problem()

    @property
    def programs(self) -> list[Program]:
        own = [self.process.starting, self.process.stepping, self.reading, self.staged.program]
        return [self.source.drawing, self.source.stream.sampling, *own]

    @property
    def learned(self) -> Estimate:
        """The learner's estimate, with the shape and dtype of each array in its place."""
        return own_kind(own_states(thaw(self.reading.result)))

    @property
    def predictions(self) -> int:
        """How many predictions a run makes, or 0 if it has no axis of them."""
        return max((x._count for x in horde_states_in(self.process.starting.result)), default=0)

    @property
    def draws_from_seed(self) -> bool:
        """Whether the learner's first state depends on the seed."""
        seed = len(jax.tree.leaves(self.setting))
        return callable(self.spec.weights) or seed in self.process.starting.used_slots()

    @property
    def key(self) -> tuple[Hashable, ...]:
        """It is the same for every sweep that can share this one's `run_program`."""
        per_episode = [each.per_episode for each in self.metrics.values()]
        form = form_of(self.spec.scoring, per_episode, self.spec.scoring.points)
        axes = repr((self.setting_axes, self._problem_axes))
        return (*(each.fingerprint for each in self.programs), form, axes, self.spec.can_fault)

    def run_program(self) -> tuple[SeedSetup, RunProgram]:
        """What sets a seed's problem up, and the program of one run on it."""
        process, first = self.process, len(jax.tree.leaves(self.setting))
        programs = process.starting, process.stepping, self.reading
        own = range(first, first + len(jax.tree.leaves(self.source.instance)))
        used = {slot - first for each in programs for slot in each.used_slots() if slot in own}
        traced = self.source.drawing, self.source.stream.sampling, self.staged.program
        key = *(each.fingerprint for each in traced), tuple(self._problem_axes), frozenset(used)
        make = functools.partial(SeedSetup, self.source, self.staged, self._problem_axes, used)
        # A fingerprint leaves out custom derivatives.
        setup = make() if self.spec.is_differentiable else cached(("seed setup", *key), make)
        constants = RunConstants(self.setting, *setup.types)

        def read(constants: RunConstants, state: PyTree, step: Step) -> Readings:
            readings = self.staged(self.reading(*constants[:2], state), step, constants.prepared)
            fault = step.fault if self.spec.can_fault else None
            return readings._replace(final=(readings.final, fault))

        return setup, RunProgram(
            process,
            self.source.stream,
            Program(read, constants, *process.stepping.result),
            constants,
            RunConstants(self.setting_axes, *setup.axes),
            self.spec.scoring,
            [each.per_episode for each in self.metrics.values()],
            self.spec.scoring.points,
        )

    def without_shortcuts(self) -> "TracedSweep":
        """The same part, traced in a way that neither the path nor the swept values affect."""
        spec, known = self.spec._replace(is_differentiable=True), {self._source_key: self.source}
        return TracedSweep(spec, self.places.copy(), self.swept, self._lift, known)

    @property
    def setting_axes(self) -> Setting:
        axes = [bit(self.spec.grid.keys[name].axis, len(self.shape)) for name in self.swept]
        return Setting(axes, [0] * len(self.fixed_by_field))  # pyright: ignore[reportArgumentType]

    def settings_at(self, places: Places) -> Setting:
        """The setting for some of this part's positions along each axis."""
        columns = []
        for name, blank in zip(self.swept, self.setting.swept):
            key = self.spec.grid.keys[name]
            column = (jnp if is_traced(key.values) else np).asarray(key.values, blank.dtype)  # pyright: ignore[reportAttributeAccessIssue]
            columns.append(column[self.in_grid(places)[key.axis]])
        return self.setting._replace(swept=columns)

    def in_grid(self, places: Places) -> list[np.ndarray]:
        return [own[np.asarray(some)] for own, some in zip(self.places, places)]

    def _trace_problem(self) -> TracedProblem:
        drawn = self.spec.weights if callable(self.spec.weights) else None
        trace = functools.partial(TracedProblem, self.problem, self.weights, drawn)
        return self._unless_edited((self.problem, self.weights), drawn, trace)

    def _trace_learner(self, chosen: dict[str, object]) -> TracedLearner:
        spec, dtype = self.spec, self.dtype if self._lift else None
        maker = LearnerMaker(spec.make, self.swept, chosen, list(self.fixed_by_field), dtype)
        on_fast_path = not spec.is_differentiable and spec.path != "plain" and platform() == "cpu"
        traceless = functools.cache(lambda: self._has_no_traces(on_fast_path))
        given = self.source, maker, self.setting, Allowed(traceless, on_fast_path)
        trace = functools.partial(TracedLearner, spec, *given, self.learner_name)
        scores = (
            spec.metrics,
            [*spec.records.items()],
            spec.scoring.by_episodes,
            spec.scoring.binned,
        )
        code = self.source.drawing.fingerprint, self.source.stream.sampling.fingerprint
        arrays = self.setting, self.source.instance
        traced = self._unless_edited(arrays, (maker, scores, code, on_fast_path), trace)
        return traced if traced.traceless is None or traced.traceless == traceless() else trace()

    def _unless_edited(
        self, arrays: PyTree, rest: PyTree, trace: functools.partial[Traced]
    ) -> Traced:
        """The result of `trace` depends on the types of the `arrays`, and on all of the `rest`."""
        if self.spec.is_differentiable:  # What is kept could hold the caller's tracers.
            return trace()
        asked = jax.tree.map(jax.typeof, arrays), by_code((rest, trace.func))
        return unless_edited(asked, Needs._fields, trace)

    def _inspect(self, learner: Learner) -> None:
        check_learner(learner, "make returned")
        self.learner_name, self._never_has_traces = type(learner).__name__, has_no_traces(learner)
        self.is_agent = is_agent(learner)
        for path, leaf in jax.tree.leaves_with_path(learner):
            if self._lift and is_float(leaf) and not is_traced(leaf):
                self.fixed_by_field[jax.tree_util.keystr(path)] = np.asarray(leaf, self.dtype)

    def _has_no_traces(self, looks_at_grid: bool) -> bool:
        """Whether λ is 0 in every setting, even if it comes from the grid."""
        if (
            self._never_has_traces
            or not looks_at_grid
            or math.prod(self.shape[:-1]) > _MOST_INSPECTED
        ):
            return self._never_has_traces
        with jax.ensure_compile_time_eval():
            return all(
                has_no_traces(self.spec.learner_at(x)) for x in itertools.product(*self.places)
            )

    def _axes_of_problem(self) -> list[int]:
        """For each leaf of the problem, the axes along which the grid changes it."""
        axes, spec = [0] * len(jax.tree.leaves(self.problem)), self.spec
        varying = spec.grid.axes(spec.problem_keys)
        ranges = [each if axis in varying else each[:1] for axis, each in enumerate(self.places)]
        for position in itertools.product(*ranges):
            leaves = jax.tree.leaves(spec.problem_at(position))
            for axis in varying:
                base = (*position[:axis], self.places[axis][0], *position[axis + 1 :])
                for n, other in enumerate(jax.tree.leaves(spec.problem_at(base))):
                    axes[n] |= bit(axis, len(self.shape)) * (not _same(leaves[n], other))
        return axes


def _same(one: ArrayLike, other: ArrayLike) -> bool:
    if one is other or is_traced((one, other)):
        return one is other
    return np.array_equal(plain_data(one), plain_data(other))


def trace_sweep(spec: SweepSpec, known: TracedProblems | None = None) -> list[TracedSweep]:
    """The parts of a sweep. Numbers are batched wherever the learner and the problem allow it.

    Other values, and numbers that are needed as plain Python, get a part each.
    """
    known = {} if known is None else known

    def attempt(places: Places, swept: list[str], lift: bool) -> TracedSweep | None:
        try:
            return TracedSweep(spec, places, swept, lift, known)
        except Exception:
            if not lift:  # Nothing was traced that the user gave as a number, so the fault is real.
                raise
            return None

    swept, lift = sorted(set(spec.learner_keys) & set(spec.grid.numeric)), True
    with arrays_in_any_field():
        while True:
            parts = []
            for places in _parts(spec, swept):
                if not (part := attempt(places, swept, lift)):
                    break
                parts.append(part)
            else:
                _check_same_metrics(parts)
                draws = any(part.draws_from_seed for part in parts)
                for problem in spec.problems.values():
                    problem.check_length(spec.seeds, spec.scoring.length, spec.scoring.unit, draws)
                return parts
            able = [name for name in swept if attempt(places, [name], True)]
            swept, lift = able if able != swept else [], bool(swept)


def _parts(spec: SweepSpec, swept: list[str]) -> Iterator[Places]:
    """Along each axis, positions go together if they differ only in what can be batched."""
    grid, forms, groups = spec.grid, [], []

    def number_of(form: object) -> int:
        same = (n for n, other in enumerate(forms) if other == form)
        if (found := next(same, None)) is None:
            forms.append(form)
        return len(forms) - 1 if found is None else found

    numbers = {position: number_of(_form(problem)) for position, problem in spec.problems.items()}
    for axis, size in enumerate(grid.shape):
        fixed = [
            grid.keys[k] for k in spec.learner_keys if k not in swept and grid.keys[k].axis == axis
        ]
        signatures: list[list[Hashable]] = [
            [_name(key.values[n]) for key in fixed] for n in range(size)
        ]
        if axis in grid.axes(spec.problem_keys):
            for position, number in numbers.items():
                signatures[position[axis]].append(number)
        alike: dict[Hashable, list[int]] = {}
        for place, signature in enumerate(signatures):
            alike.setdefault(tuple(signature), []).append(place)
        groups.append(list(alike.values()))
    return itertools.product(*groups)


def _name(value: object) -> Hashable:
    return (type(value), value) if isinstance(value, str | int | float) else id(value)


def _form(problem: Problem) -> object:
    """Problems of one form are traced alike, and differ only in the numbers in their arrays."""
    if problem.recorded_steps:
        return id(problem)
    leaves, structure = jax.tree.flatten(problem)
    return structure, [(np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves]


def _check_same_metrics(parts: Sequence[TracedSweep]) -> None:
    """The default metric depends on the learner, and a grid may hold several kinds of learner."""
    learners = {next(iter(part.metrics), None): part.learner_name for part in parts}
    if len(learners) > 1:
        each = " and ".join(f"{learner} by {metric!r}" for metric, learner in learners.items())
        raise InputError(
            f"This grid would score {each}, which cannot be compared. Name one metric for all, "
            "or sweep them apart."
        )
