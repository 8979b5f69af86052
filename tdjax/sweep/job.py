"""One run of one setting, traced: what the two paths batch."""

import dataclasses
import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdjax.core.blocks import blanked, takes_blocks
from tdjax.core.checks import is_traced
from tdjax.core.contract import check_learner, checked_step
from tdjax.core.errors import InputError
from tdjax.core.jaxprs import Program
from tdjax.core.precision import cast, is_float
from tdjax.core.problem import Problem
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import is_traceless
from tdjax.sweep.cache import cached
from tdjax.sweep.grid import first_setting
from tdjax.sweep.request import Request
from tdjax.sweep.world import SEED, Judge, Scene, World, Worlds, marked, scene_program


class Setting(NamedTuple):
    """The grid's values, and the learner's other numbers. A new one of either never recompiles."""

    swept: list[Any]
    fixed: list[Any]


class Marks(NamedTuple):
    setting: Setting
    world: World
    state: Any
    item: Any


class Job:
    """The part of a sweep in which the grid's keys `swept` vary, and the others are `chosen`.

    Its programs take (setting, world), then the state, then one input, as far as they need them.
    """

    def __init__(
        self, request: Request, swept: list[str], chosen: dict[str, Any], lift: bool = True
    ) -> None:
        self.swept, self.learner_name, self._traceless = swept, "", False
        self.takes_blocks = False
        self.shape = tuple(len(request.grid[name].values) for name in swept)
        scenes, self.world_arguments = scene_program(request.problem, request.weights)
        scene: Scene = scenes.result
        self.dtype = dtype = scene.problem.dtype
        self.num_features = scene.problem.num_features
        blank = [jax.ShapeDtypeStruct((), dtype)] * len(swept)
        lifted: dict[int, Any] = {}

        def make(values: list[Any]) -> Any:
            return request.make(**dict(zip(swept, values)), **chosen)

        def find_fixed(values: list[Any]) -> None:
            check_learner(learner := make(values), "make returned")
            self.learner_name, self._traceless = type(learner).__name__, is_traceless(learner)
            self.takes_blocks = takes_blocks(learner) and type(scene.problem).step is Problem.step
            for place, leaf in enumerate(jax.tree.leaves(learner)):
                if lift and is_float(leaf) and not is_traced(leaf):
                    lifted[place] = np.asarray(leaf, dtype)

        def build(setting: Setting) -> Any:
            leaves, structure = jax.tree.flatten(make(setting.swept))
            given = dict(zip(lifted, setting.fixed))
            learner = structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
            return cast(learner, dtype) if lift else learner

        def start(setting: Setting, scene: Scene) -> Any:
            state = scene.problem.init(build(setting), scene.weights, scene.seed)
            return checked_step(None, state, state)

        def step(setting: Setting, scene: Scene, state: Any, item: Any) -> Any:
            learner = build(setting)
            return checked_step(
                learner, state, scene.problem.step(learner, state, item, self._traceless)
            )

        def estimate(setting: Setting, scene: Scene, state: Any) -> Any:
            return scene.problem.estimate(build(setting), state)

        jax.eval_shape(find_fixed, blank)
        self.fixed = list(lifted.values())
        setting = Setting(blank, self.fixed)
        self.stream_key = scenes.fingerprint
        item = cached(("item", self.stream_key), lambda: _one_item(scene))
        self.takes_blocks = self.takes_blocks and not is_sparse(item.features)
        self._build, self._setting = build, setting
        starting = Program(start, setting, scene)
        stepping = Program(step, setting, scene, starting.result, item)
        reading = Program(estimate, setting, scene, starting.result)
        judge = Judge(request.metric, scene, reading.result)
        self.metric_name = judge.name
        self.undefined_when = scene.problem.undefined_when.get(judge.name or "")
        # A fingerprint leaves out custom derivatives, so what may be differentiated is not kept.
        world_key = (self.stream_key, None if request.pure else judge.program.fingerprint)
        self.key = (
            len(swept),
            *world_key,
            *(each.fingerprint for each in (starting, stepping, reading)),
        )
        self._traced = (scenes, judge.program, starting, stepping, reading)
        self.worlds = cached(
            ("worlds", *world_key), lambda: Worlds(scenes, judge, self.world_arguments)
        )
        self.programs = cached(
            ("programs", *self.key),
            lambda: Programs(starting, stepping, reading, judge, self.worlds, setting, item),
        )

    def block_program(self, size: int) -> Program:
        """Like `programs.step`, but for `size` inputs, and then how many of them count."""

        def step(setting: Setting, world: World, state: Any, block: Any, length: Any) -> Any:
            return self._build(setting).step_block(state, blanked(block, length), length)

        block = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), self.programs.item)
        given = (self._setting, self.worlds.shapes, self.programs.state, block, np.int32(0))
        return Program(step, *given)

    @property
    def identity(self) -> list[str]:
        """Like `key`, but the same in another process."""
        return [program.identity for program in self._traced]


def _one_item(scene: Scene) -> Any:
    def first(stream: Any) -> Any:
        return jax.tree.map(lambda field: field[0], stream.take(stream.start, 1)[1])

    return jax.eval_shape(first, scene.stream)


class Programs:
    """A job's start, step, score and finish, and the axes that each value depends on."""

    def __init__(
        self,
        start: Program,
        step: Program,
        estimate: Program,
        judge: Judge,
        worlds: Worlds,
        setting: Setting,
        item: Any,
    ) -> None:
        def score(setting: Setting, world: World, state: Any) -> Any:
            return judge(estimate(setting, world.scene, state), world.constants)[0]

        def finish(setting: Setting, world: World, state: Any) -> dict[str, Any]:
            read = estimate(setting, world.scene, state)
            (score, point), blew_up = judge(read, world.constants)
            diverged = blew_up | ~jnp.isfinite(read.weights).all()
            return _fields(read) | {"score": score, "point": point, "diverged": diverged}

        given = (setting, worlds.shapes)
        self.state = start.result
        self.item = item
        self.start = Program(lambda setting, world: start(setting, world.scene), *given)
        self.step = Program(
            lambda s, world, *rest: step(s, world.scene, *rest), *given, self.state, item
        )
        self.score = Program(score, *given, self.state)
        self.finish = Program(finish, *given, self.state)

        axes = [2 << axis for axis in range(len(setting.swept))]
        marks = (Setting(axes, marked(setting.fixed, 0)), worlds.marks)
        state, settled = self.start.result_marks(marks), None
        while state != settled:
            after = self.step.result_marks((*marks, state, marked(item, SEED)))
            settled, state = state, jax.tree.map(operator.or_, state, after)
        self.marks = Marks(*marks, state, marked(item, SEED))


def _fields(estimate: Any) -> dict[str, Any]:
    """The arrays of an estimate, by name."""
    if not hasattr(estimate, "weights"):
        raise InputError(
            f"estimate returned a {type(estimate).__name__} without .weights. "
            "Return td.Estimate(weights)."
        )
    if dataclasses.is_dataclass(estimate):
        names = [field.name for field in dataclasses.fields(estimate)]
    else:
        names = getattr(estimate, "_fields", [])
    fields = {name: getattr(estimate, name) for name in ["weights", *names]}
    return {
        name: value
        for name, value in fields.items()
        if isinstance(value, jax.Array) and name[0] != "_"
    }


def jobs_of(request: Request) -> Iterator[tuple[tuple[Any, ...], Job]]:
    """Each job of a sweep, with the index of its part of the grid.

    Numbers are traced and batched. Other values, and numbers that `make` or the learner needs as
    plain Python, get a job each.
    """
    first = first_setting(request.grid)

    def attempt(swept: list[str], setting: dict[str, Any], lift: bool = True) -> Job:
        chosen = {name: value for name, value in setting.items() if name not in swept}
        return Job(request, swept, chosen, lift)

    def works(swept: list[str]) -> Job | None:
        try:
            return attempt(swept, first)
        except Exception:  # A real fault is raised again below, with nothing traced.
            return None

    swept = [name for name, axis in request.grid.items() if axis.numeric]
    if not (job := works(swept)):
        swept = [name for name in swept if works([name])]
        job = works(swept)
    lift = job is not None
    swept = swept if lift else []
    places = [
        [slice(None)] if name in swept else range(len(axis.values))
        for name, axis in request.grid.items()
    ]
    for index in itertools.product(*places):
        setting = {name: axis.values[i] for (name, axis), i in zip(request.grid.items(), index)}
        yield index, job or attempt(swept, setting, lift)
        job = None
