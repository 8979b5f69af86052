"""All that a run takes from its seed: the problem, its stream, θ₀ and the metric's constants."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdjax.core import native, random
from tdjax.core.errors import InputError, check_choice
from tdjax.core.jaxprs import Program, is_key, run_steps
from tdjax.core.learner import initial_weights
from tdjax.core.problem import Problem
from tdjax.sweep.cache import cached, signature

# Every value carries a mark: the set of axes that it depends on. Grid axis i is bit i + 1.
SEED = 1


class Scene(NamedTuple):
    seed: Any
    problem: Any
    stream: Any
    weights: Any


class World(NamedTuple):
    scene: Scene
    constants: list[Any]


def marked(tree: Any, mark: int) -> Any:
    return jax.tree.map(lambda _: mark, tree)


def scene_program(problem: Problem, weights: Any) -> tuple[Program, tuple[Any, Any]]:
    """A program from (problem, weights, seed) to a scene, and its first two arguments."""
    chooser: Any = weights if isinstance(weights, Callable) else None
    given: Any = None if chooser else weights

    def scene(problem: Problem, weights: Any, seed: Any) -> Scene:
        drawn = problem.draw(seed)
        if chooser is not None:
            weights = chooser(random.key_for(seed, random.Use.WEIGHTS), (drawn.num_features,))
        elif weights is None:
            weights = drawn.start_weights(seed)
        if weights is not None:
            weights = initial_weights(drawn.num_features, weights, drawn.dtype)
        return Scene(seed, drawn, drawn.stream(seed), weights)

    if given is not None:
        given = initial_weights(np.size(given), given, problem.dtype)
    arguments = (problem, given)

    def trace() -> Program:
        return Program(scene, *arguments, np.uint32(0))

    return trace() if chooser else cached(("scene", signature(arguments)), trace), arguments


class Judge:
    """The metric and the divergence test, in two stages: without the estimate, then with it."""

    def __init__(self, metric: Any, scene: Scene, estimate: Any) -> None:
        if callable(metric):
            self.name, function = getattr(metric, "__name__", type(metric).__name__), metric
        else:
            self.name = metric or scene.problem.default_metric(estimate)
            if metric is not None:
                check_choice("metric", metric, scene.problem.metrics)
            function = scene.problem.metrics.get(self.name)

        def judge(estimate: Any, scene: Scene) -> tuple[Any, Any]:
            problem = scene.problem
            score = (
                0.0 if function is None else _call(function, estimate, problem.truth(scene.seed))
            )
            if not isinstance(score, jax.Array | np.ndarray | np.number | float) or np.ndim(score):
                raise InputError(
                    f"The metric must return one number, not {jax.tree.map(np.shape, score)}. "
                    "Reduce it, for example with .mean()."
                )
            blew_up = problem.blew_up(estimate, scene.weights, scene.seed)
            smooth = None if callable(metric) else problem.curve_metrics.get(self.name)
            point = score if smooth is None else smooth(estimate, problem)
            return (jnp.asarray(score, problem.dtype), jnp.asarray(point, problem.dtype)), blew_up

        def trace() -> Program:
            return Program(judge, estimate, scene)

        key = ("judge", str(self.name), signature((estimate, scene)))
        program = self.program = trace() if callable(metric) else cached(key, trace)
        late = program.tainted((marked(estimate, 1), marked(scene, 0)))
        self._early = [step for step in program.steps if not late.intersection(step.outputs)]
        self._late = [step for step in program.steps if late.intersection(step.outputs)]
        used = {slot for step in self._late for slot in step.inputs} | set(program.outputs)
        self._handed_over = sorted(used - late - set(program.constants))
        self._blank = [None] * len(jax.tree.leaves(estimate))

    def prepare(self, scene: Scene) -> list[Any]:
        values = self.program.values(self._blank + jax.tree.leaves(scene))
        run_steps(self._early, values)
        return [values[slot] for slot in self._handed_over]

    def __call__(self, estimate: Any, constants: list[Any]) -> tuple[Any, Any]:
        values = self.program.values(jax.tree.leaves(estimate))
        values.update(zip(self._handed_over, constants))
        run_steps(self._late, values)
        return self.program.unflatten([values[slot] for slot in self.program.outputs])


def _call(metric: Any, estimate: Any, truth: Any) -> Any:
    parameters = inspect.signature(metric).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    alone = len(needed) == 1 and needed[0].kind != needed[0].VAR_POSITIONAL
    return metric(estimate) if alone else metric(estimate, truth)


class Worlds:
    """Makes the worlds of many seeds. What does not depend on the seed is made and held once."""

    def __init__(self, scene: Program, judge: Judge, arguments: Any) -> None:
        def world(*arguments: Any) -> World:
            drawn = scene(*arguments)
            return World(drawn, judge.prepare(drawn))

        program = self._program = Program(world, *arguments, np.uint32(0))
        self.shapes: World = program.result
        self.marks: World = program.result_marks((*marked(arguments, 0), SEED))
        marks = dict(zip(program.outputs, jax.tree.leaves(self.marks)))
        self._own = [slot for slot, mark in marks.items() if mark]
        self._shared = [
            slot for slot, mark in marks.items() if not mark and slot not in program.inputs
        ]
        self._compute = native.quick_jit(self._slots, static_argnums=0)

    def _slots(self, slots: Sequence[int], leaves: list[Any], seed: Any) -> list[Any]:
        values = self._program.values([*leaves, seed])
        run_steps(self._program.steps, values)
        return [values[slot] for slot in slots]

    def shared(self, arguments: Any, traced: bool = False) -> dict[int, Any]:
        leaves, compute = jax.tree.leaves(arguments), self._slots if traced else self._compute
        computed = compute(tuple(self._shared), leaves, np.uint32(0)) if self._shared else []
        return dict(zip(self._program.inputs, leaves)) | dict(zip(self._shared, computed))

    def of(self, seeds: Any, shared: dict[int, Any], traced: bool = False) -> World:
        """One world, in which the leaves marked `SEED` lead with an axis for `seeds`."""
        leaves = [shared[slot] for slot in self._program.inputs[:-1]]

        def own(seed: Any) -> list[Any]:
            return (self._slots if traced else self._compute)(tuple(self._own), leaves, seed)

        # Seed by seed, one compiled program serves any number of them.
        columns = jax.lax.map(own, seeds) if traced else map(_stack, zip(*map(own, seeds)))
        values = shared | dict(zip(self._own, jax.device_put(list(columns))))
        return self._program.unflatten([values[slot] for slot in self._program.outputs])


def _stack(arrays: Sequence[Any]) -> Any:
    """On the host, which compiles nothing, unless they are random keys."""
    return (jnp if is_key(arrays[0]) else np).stack(arrays)
