"""The ways to batch a job: plain `vmap`, blocks of lanes, and products over many steps.

All take settings that lead with the axis (blocks × settings), and worlds and inputs that lead
with (groups × seeds). Between calls each keeps its runs in its own layout.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdjax.core import native
from tdjax.core.jaxprs import Program
from tdjax.core.lanes import run_lanes
from tdjax.sweep.job import Programs, Setting
from tdjax.sweep.loop import Run, Wrap
from tdjax.sweep.plan import Plan
from tdjax.sweep.world import SEED, World, marked

_EVERY_AXIS = -1


class Path:
    """Subclasses say how a function of one block is mapped, and how a block runs a program."""

    def __init__(self, programs: Programs, plan: Plan, points: int, scored: bool) -> None:
        self.programs, self.plan, self.points, self.scored = programs, plan, points, scored
        self.marks, self.step = programs.marks, programs.step
        self.run_marks = Run(self.marks.state, *[_EVERY_AXIS] * 3)  # pyright: ignore[reportArgumentType]
        self.lane_shape: tuple[int, ...] = ()

    def over(self, function: Callable[..., Any], result_marks: Any, *arguments: Any) -> Any:
        raise NotImplementedError

    def call(self, program: Program, result_marks: Any, *arguments: Any) -> Any:
        return program(*arguments)

    def by_run(self, results: Any) -> Any:
        return results

    def start(self, setting: Setting, world: World) -> Run:
        def start(setting: Setting, world: World) -> Run:
            state = self.call(self.programs.start, self.marks.state, setting, world)
            zero = jnp.zeros(self.lane_shape, self.programs.score.result[0].dtype)
            return Run.begin(state, zero, self.points)

        return self.over(start, self.run_marks, setting, world)

    def advance(self, loop: Callable[..., Run], at: Any, *arguments: Any, **how: Any) -> Run:
        """Take (setting, world, run, items) through one chunk, scoring `at` the steps given."""

        def advance(setting: Setting, world: World, run: Run, items: Any) -> Run:
            step = functools.partial(self.call, self.step, self.marks.state, setting, world)
            score = functools.partial(
                self.call, self.programs.score, (_EVERY_AXIS,) * 2, setting, world
            )
            return loop(step, score if self.scored else None, run, items, at)

        return self.over(advance, self.run_marks, *arguments, **how)

    def finish(self, setting: Setting, world: World, run: Run) -> dict[str, Any]:
        """Results that lead with the axes (seed, setting)."""

        def finish(setting: Setting, world: World, run: Run) -> dict[str, Any]:
            program = self.programs.finish
            results = self.call(
                program, marked(program.result, _EVERY_AXIS), setting, world, run.state
            )
            return results | {"total": run.total, "curve": run.curve[:-1]}

        return self.by_run(self.over(finish, _EVERY_AXIS, setting, world, run))

    def _argument_marks(self, count: int) -> tuple[Any, ...]:
        return (self.marks.setting, self.marks.world, self.run_marks, self.marks.item)[:count]


class PlainPath(Path):
    """`vmap` over seeds of `vmap` over settings: for accelerators, and the oracle in tests."""

    def over(self, function: Callable[..., Any], result_marks: Any, *arguments: Any) -> Any:
        marks = (self._argument_marks(len(arguments)), result_marks)
        one_seed = _vmap(function, marks, ~SEED, self.plan.settings)
        return _vmap(one_seed, marks, SEED, self.plan.seeds)(*arguments)


class ProductPath(Path):
    """For a learner that only adds up sums: `plan.stride` steps at once, by matrix products."""

    def __init__(
        self, programs: Programs, plan: Plan, points: int, scored: bool, step: Program
    ) -> None:
        super().__init__(programs, plan, points, scored)
        self.step = step

    def advance(self, loop: Callable[..., Run], at: Any, *arguments: Any, **how: Any) -> Run:
        return super().advance(functools.partial(loop, stride=self.plan.stride), at, *arguments)

    def over(self, function: Callable[..., Any], result_marks: Any, *arguments: Any) -> Any:
        marks = (self._argument_marks(len(arguments)), result_marks)
        one_seed = _vmap(function, marks, ~SEED, self.plan.settings)
        by_seed = jax.tree.map(lambda mark: bool(mark & SEED), marks)
        own, shared = eqx.partition(arguments, by_seed[0])
        # The library's products are quicker one seed at a time than in a batch.
        results = _map(lambda own: one_seed(*eqx.combine(own, shared)), self.plan.seeds, own)
        varying, same = eqx.partition(results, by_seed[1])
        return eqx.combine(varying, jax.tree.map(lambda x: x[0], same))


class LanePath(Path):
    """One block after another, each small enough for the cache, with its lanes on the last axis."""

    def __init__(
        self, programs: Programs, plan: Plan, points: int, scored: bool, outermost: bool
    ) -> None:
        super().__init__(programs, plan, points, scored)
        self.outermost = outermost
        self.lane_shape = (plan.lanes,) if plan.lane_axes else ()
        lane = np.minimum(np.arange(plan.lanes), plan.seeds * plan.settings - 1)
        self._seed_of, self._setting_of = np.divmod(lane, plan.settings)

    def call(self, program: Program, result_marks: Any, *arguments: Any) -> Any:
        varies, wanted = jax.tree.map(
            lambda mark: bool(mark & self.plan.lane_axes),
            (self.marks[: len(arguments)], result_marks),
        )
        in_loop = self.outermost and program in (self.programs.step, self.programs.score)
        hold = native.hold if in_loop else None
        return run_lanes(program, arguments, varies, wanted, self.plan.lanes, hold)

    def advance(self, loop: Callable[..., Run], at: Any, *arguments: Any, **how: Any) -> Run:
        if not self.outermost:
            return super().advance(loop, at, *arguments)
        try:
            return super().advance(loop, at, *arguments, wrap=native.one_loop)
        except native.NotNative:  # Perhaps only the score is at fault.
            return super().advance(functools.partial(loop, wrap=native.one_loop), at, *arguments)

    def over(
        self,
        function: Callable[..., Any],
        result_marks: Any,
        *arguments: Any,
        wrap: Wrap = operator.call,
    ) -> Any:
        plan = self.plan
        setting, world, *rest = arguments
        run, items = rest + [None] * (2 - len(rest))
        setting_marks, own_marks = self.marks.setting, (self.marks.world, self.marks.item)
        own, shared = eqx.partition((world, items), (_flags(own_marks[0]), True))
        own = jax.tree.map(lambda x: x.reshape(plan.groups, plan.seeds, *x.shape[1:]), own)
        swept = [
            self._to_lanes(column.reshape(plan.blocks, -1).T, self._setting_of, mark)
            for column, mark in zip(setting.swept, setting_marks.swept)
        ]

        def group(own: Any, run: Any) -> Any:
            own = jax.tree.map(lambda x: self._to_lanes(x, self._seed_of, SEED), own)
            world, items = eqx.combine(own, shared)

            def block(swept: list[Any], run: Any) -> Any:
                return function(
                    *(Setting(swept, setting.fixed), world, run, items)[: len(arguments)]
                )

            return wrap(lambda: _map(block, plan.blocks, swept, run))

        return _map(group, plan.groups, own, run)

    def _to_lanes(self, values: Any, index: np.ndarray, mark: int) -> Any:
        """Move the leading axis to the lanes, or drop it where they all share one value."""
        if not mark & self.plan.lane_axes:
            return values[0]
        if not np.array_equal(index, np.arange(len(values))):
            values = values.at[index].get(mode="promise_in_bounds")
        return jnp.moveaxis(values, 0, -1)

    def by_run(self, results: Any) -> Any:
        plan = self.plan

        def unpack(x: Any) -> Any:
            x = (
                jnp.moveaxis(x[..., : plan.seeds * plan.settings], -1, 2)
                if plan.lane_axes
                else x[:, :, None]
            )
            rest = x.shape[3:]
            x = x.reshape(plan.groups, plan.blocks, plan.seeds, plan.settings, *rest).swapaxes(1, 2)
            return x.reshape(plan.groups * plan.seeds, plan.blocks * plan.settings, *rest)

        return jax.tree.map(unpack, results)


def _flags(marks: Any) -> Any:
    return jax.tree.map(bool, marks)


def _vmap(function: Callable[..., Any], marks: Any, axes: int, size: int) -> Callable[..., Any]:
    in_axes, out_axes = jax.tree.map(lambda mark: 0 if mark & axes else None, marks)
    return jax.vmap(function, in_axes, out_axes, axis_size=size)


def _map(function: Callable[..., Any], length: int, *arguments: Any) -> Any:
    if length == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))
    return lax.scan(lambda _, each: (None, function(*each)), None, arguments, length=length)[1]


def first_cursors(world: World, marks: World, seeds: int) -> Any:
    return jax.tree.map(
        lambda x, mark: x if mark else jnp.broadcast_to(x, (seeds, *jnp.shape(x))),
        world.scene.stream.start,
        marks.scene.stream.start,
    )


def take(stream: Any, marks: Any, cursors: Any, steps: int, one_by_one: bool) -> tuple[Any, Any]:
    """The next inputs of every seed."""
    own, shared = eqx.partition(stream, _flags(marks))

    def one(own: Any, cursor: Any) -> tuple[Any, Any]:
        return eqx.combine(own, shared).take(cursor, steps)

    seeds = len(jax.tree.leaves(cursors)[0])
    return _map(one, seeds, own, cursors) if one_by_one else jax.vmap(one)(own, cursors)
