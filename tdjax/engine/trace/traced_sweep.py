"""The part of a sweep that one set of traced programs can run."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.core.blocks import blanked, takes_blocks
from tdjax.core.contract import check_learner, checked_step
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import Problem
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import is_traceless
from tdjax.engine.lazy_trace import LazyTrace, wants_lazy_trace
from tdjax.engine.specify.makers import arrays_in_any_field
from tdjax.engine.specify.recorded import Recorded
from tdjax.engine.specify.spec import SweepSpec
from tdjax.engine.trace.batch import Shape, bit
from tdjax.engine.trace.instances import ProblemInstance, TracedProblem
from tdjax.engine.trace.staged_metrics import StagedMetrics
from tdjax.engine.trace.whole_numbers import batch_dtype, check_like_python
from tdjax.numerics.keys import plain_data
from tdjax.numerics.precision import cast, dtypes_of, in_dtypes_of, is_float
from tdjax.tracing.program import Program
from tdjax.tracing.tracers import is_traced

# The positions along each axis of the grid.
Places = Sequence[Sequence[int] | np.ndarray]
# Problems that are traced already, by the identities of the problem and the initial weights.
TracedProblems = dict[tuple[int, int], TracedProblem]

_MOST_INSPECTED = 2000


class Setting(NamedTuple):
    """The grid's values, and the learner's other numbers. A new one of either never recompiles."""

    swept: list[ArrayLike]
    fixed: list[ArrayLike]


class TracedSweep:
    """The runs at some `places` of the grid, where only the keys `swept` vary in the learner.

    Its programs describe one run. They take the setting and the problem's instance, and then the
    state and one input, as far as they need them.

    Args:
        lift: whether the learner's other numbers are arguments of the programs too.
    """

    def __init__(
        self, spec: SweepSpec, places: Places, swept: list[str], lift: bool, known: TracedProblems
    ) -> None:
        self.spec, self.places, self.swept = spec, [np.asarray(each) for each in places], swept
        self.shape: Shape = (*map(len, places), len(spec.seeds))
        first = tuple(each[0] for each in places)
        self.problem = spec.problem_at(first)
        name = self._source_key = id(self.problem), id(spec.weights)
        self.source = known[name] = known.get(name) or TracedProblem(self.problem, spec.weights)
        instance = self.source.instance
        self.dtype = instance.problem.dtype
        self._chosen = spec.grid.setting(first, [k for k in spec.learner_keys if k not in swept])
        self._lift, self._lifted = lift, dict[int, np.ndarray]()
        self.fixed_by_field: dict[str, np.ndarray] = {}
        ends = first, tuple(each[-1] for each in places)
        dtypes = [batch_dtype(spec, name, ends, self.dtype) for name in swept]
        self.whole_numbers = [name for name, dtype in zip(swept, dtypes) if dtype.kind == "i"]
        blank = [jax.ShapeDtypeStruct((), each, weak_type=each.kind == "i") for each in dtypes]
        jax.eval_shape(lambda values: self._inspect(self._make(values)), blank)
        self.setting = Setting(blank, list(self._lifted.values()))  # pyright: ignore[reportArgumentType]
        self._widest = None
        while True:  # It is traced again if a step widens the state, as from False to 2.
            self.starting = Program(self._start, self.setting, instance)
            given = (self.setting, instance, self.starting.result)
            self.stepping = Program(self._step, *given, self.source.item)
            self._widest = self.stepping.result
            if dtypes_of(self._widest) == dtypes_of(self.starting.result):
                break
        self.reading = Program(self._estimate, *given)
        if self.whole_numbers:
            check_like_python([self.starting, self.stepping, self.reading])
        self.staged = StagedMetrics(
            spec.metrics, instance, self.reading.result, spec.unit == "episode"
        )
        self.metrics = self.staged.metrics
        self.ending = None
        if spec.unit == "episode" or any(each.per_episode for each in self.metrics.values()):
            self.ending = Program(self._ends_episode, *given, self.source.item)
        self.problem_axes = self._problem_axes()

    @property
    def programs(self) -> list[Program]:
        own = [self.starting, self.stepping, self.reading, *filter(None, [self.ending])]
        return [self.source.drawing, self.source.sampling, self.staged.program, *own]

    @property
    def learned(self) -> Estimate:
        """The learner's own estimate, with the shape and dtype of each array in its place."""
        return getattr(self.reading.result, "_learned", self.reading.result)

    def without_shortcuts(self) -> "TracedSweep":
        """The same part, traced in a way that neither the path nor the swept values affect."""
        spec, known = self.spec._replace(lazy_traces=False), {self._source_key: self.source}
        return TracedSweep(spec, self.places.copy(), self.swept, self._lift, known)

    @property
    def setting_axes(self) -> Setting:
        axes = [bit(self.spec.grid.keys[name].axis, len(self.shape)) for name in self.swept]
        return Setting(axes, [0] * len(self._lifted))  # pyright: ignore[reportArgumentType]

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

    def block_program(self, size: int) -> Program:
        """Like `stepping`, but for `size` inputs at once, and then how many of them count."""

        def step(setting: Setting, state: PyTree, block: PyTree, count: Array) -> PyTree:
            return self._build(setting).step_block(state, blanked(block, count), count)  # pyright: ignore[reportAttributeAccessIssue]

        block = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), self.source.item)
        return Program(step, self.setting, self.starting.result, block, np.int32(0))

    def _make(self, values: list[ArrayLike]) -> Learner:
        return self.spec.make(**dict(zip(self.swept, values)), **self._chosen)

    def _inspect(self, learner: Learner) -> None:
        check_learner(learner, "make returned")
        self.learner_name, problem = type(learner).__name__, self.source.instance.problem
        sparse = problem.has_sparse_features(self.source.item)
        self._traceless = is_traceless(learner) or (sparse and self._has_no_traces())
        wanted = sparse and self.spec.lazy_traces and not self._traceless
        self._lazy = wanted and wants_lazy_trace(learner, problem.num_features)
        plain = type(problem).step is Problem.step
        self.takes_blocks = (
            plain and takes_blocks(learner) and not is_sparse(self.source.item.features)
        )
        self.takes_shortcut = bool(self._lazy or self._traceless and not is_traceless(learner))
        for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(learner)):
            if self._lift and is_float(leaf) and not is_traced(leaf):
                value = self._lifted[place] = np.asarray(leaf, self.dtype)
                self.fixed_by_field[jax.tree_util.keystr(path)] = value

    def _has_no_traces(self) -> bool:
        """Whether λ is 0 in every setting, although it comes from the grid."""
        spec = self.spec
        if not spec.lazy_traces or math.prod(self.shape[:-1]) > _MOST_INSPECTED:
            return False
        with jax.ensure_compile_time_eval():
            return all(is_traceless(spec.learner_at(at)) for at in itertools.product(*self.places))

    def _build(self, setting: Setting) -> Learner:
        leaves, structure = jax.tree.flatten(self._make(setting.swept))
        given = dict(zip(self._lifted, setting.fixed))
        learner = structure.unflatten([given.get(n, leaf) for n, leaf in enumerate(leaves)])
        learner = cast(learner, self.dtype) if self._lift else learner
        return LazyTrace(learner) if self._lazy else learner

    def _start(self, setting: Setting, instance: ProblemInstance) -> PyTree:
        learner = self._build(setting)
        state = instance.problem.init(learner, instance.weights, instance.seed)
        state = checked_step(learner, state, state)
        return state if self._widest is None else in_dtypes_of(state, self._widest)

    def _step(
        self, setting: Setting, instance: ProblemInstance, state: PyTree, item: PyTree
    ) -> PyTree:
        learner = self._build(setting)
        after = instance.problem.step(learner, state, item, self._traceless)
        return checked_step(learner, state, after)

    def _estimate(self, setting: Setting, instance: ProblemInstance, state: PyTree) -> Estimate:
        estimate = instance.problem.estimate(self._build(setting), state)
        if not hasattr(estimate, "weights"):
            raise InputError(
                f"estimate returned a {type(estimate).__name__} without .weights. "
                "Return td.Estimate(weights)."
            )
        self.arrays = {name: jax.typeof(each) for name, each in arrays_of(estimate).items()}
        return estimate

    def _ends_episode(
        self, _: Setting, instance: ProblemInstance, state: PyTree, item: PyTree
    ) -> Array:
        return jnp.asarray(instance.problem.ends_episode(state, item), bool)

    def _problem_axes(self) -> list[int]:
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


def arrays_of(estimate: Estimate) -> dict[str, Array]:
    """An estimate's fields that are arrays, by name, with those of an estimate that it wraps."""
    if dataclasses.is_dataclass(estimate):
        names = [field.name for field in dataclasses.fields(estimate)]
    else:
        names = getattr(estimate, "_fields", [])
    fields = {name: getattr(estimate, name) for name in ["weights", *names]}
    inner = arrays_of(fields["_learned"]) if "_learned" in fields else {}
    return inner | {name: value for name, value in fields.items() if isinstance(value, jax.Array)}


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
    if isinstance(problem, Recorded):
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
