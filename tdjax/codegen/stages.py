"""Splitting a step by what varies.

With many step sizes, the trace is the same for all of them. The *shared stage* holds the equations
that do not depend on the inner axes. It runs once for a few dozen steps, and hands its results
over. The *inner stage* then runs over those steps for one group of runs after another.
"""

from typing import NamedTuple

from tdjax.codegen.grammar import VIEWS, Axes, Block, Equation, Loop, Variable, block_of
from tdjax.graph import needed


class Stage(NamedTuple):
    """Part of a loop's body.

    Attributes:
        setup: the equations that give the same at every step.
        step: the others. Its outputs are the next `state`, the `ys`, and what is handed over.
        state: this stage's part of the carry.
        xs: the xs that it is the first to read.
        ys: the places among the loop's ys of those that it writes.
    """

    setup: Block
    step: Block
    state: list[Variable]
    xs: list[Variable]
    ys: list[int]


class Stages(NamedTuple):
    shared: Stage
    inner: Stage
    handed_over: list[Variable]


def split(loop: Loop, inner_axes: Axes) -> Stages:
    body, varies_over = loop.body, loop.varies_over()
    changes = body.varies_over([n >= loop.carry.start for n in range(len(body.inputs))])
    successor = dict(zip(loop.state, body.outputs))

    def is_inner(variable: Variable) -> bool:
        return bool(varies_over[variable] & inner_axes)

    def stage(inner: bool, equations: list[Equation], also: list[Variable]) -> Stage:
        state = [each for each in loop.state if is_inner(each) == inner]
        ys = [place for place, each in enumerate(loop.ys) if is_inner(each) == inner]
        outputs = [*(successor[each] for each in state), *(loop.ys[place] for place in ys), *also]
        step = block_of(
            needed([each for each in equations if changes[each.outputs[0]]], outputs), outputs
        )
        fixed = [each for each in equations if not changes[each.outputs[0]]]
        setup = block_of(fixed, [output for each in fixed for output in each.outputs])
        xs = [each for each in loop.xs if is_inner(each) == inner and each in read]
        return Stage(setup, step, state, xs, ys)

    read = {*body.outputs, *(each for equation in body.equations for each in equation.inputs)}
    shared = [each for each in body.equations if not is_inner(each.outputs[0])]
    # A view is cheaper to repeat than to hand over.
    repeated = [
        each
        for each in body.equations
        if is_inner(each.outputs[0]) or (each.name in VIEWS and changes[each.outputs[0]])
    ]
    inner = stage(True, repeated, [])
    handed_over = [
        each
        for each in inner.step.inputs
        if changes[each] and not is_inner(each) and each not in loop.xs
    ]
    return Stages(stage(False, shared, handed_over), inner, handed_over)
