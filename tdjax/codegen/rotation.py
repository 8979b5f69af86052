"""Leaving the update of a large array for the next step, whose first pass then applies it.

A step such as LSTD's reads its matrix, and later overwrites it with M − K Lᵀ. Here the step keeps
only the small K and L, which are *pending*. The next step begins with one branch:

    if it is the first of a stretch:  its sums over M
    else:                             M −= K Lᵀ, and its sums over the new M

`fusion.py` makes a single pass of the second case. After the stretch, the last update is applied.
Every element is computed as before, only later.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tdjax.codegen.fusion import Group, find_groups, in_order, results_of
from tdjax.codegen.grammar import VIEWS, Block, Equation, Variable, block_of, summed_over
from tdjax.graph import needed

# Keeping what is pending must cost much less than the pass that is saved.
_LEAST_SAVING = 3


class Rotated(NamedTuple):
    """A step whose outputs are followed by the next values of what is `pending`.

    Attributes:
        is_later: an input that is 0 at the first step of a stretch, and then 1.
        pending: more inputs, each with whether it is wide.
        last_update: it gives the `delayed` parts of the state, once the stretch is over.
    """

    step: Block
    is_later: Variable
    pending: dict[Variable, bool]
    delayed: list[Variable]
    last_update: Block


def rotate(
    step: Block,
    state: Sequence[Variable],
    in_memory: Collection[Variable],
    fixed: Collection[Variable],
    wide: Mapping[Variable, int],
    lanes: int,
) -> Rotated:
    """The step, whose first outputs are the next `state`, with every update delayed that gains."""
    is_later, wide = Variable((), np.dtype(np.int32)), defaultdict(int, wide)
    pending, delayed, updates = list[Variable](), dict[Variable, Variable](), Group()

    def nbytes(variables: list[Variable]) -> int:
        return sum(each.nbytes * (lanes if wide[each] else 1) for each in variables)

    def next_delay() -> tuple[list[Variable], Block, list[Variable], Group] | None:
        """Some arrays of the state, their update, its operands that change, and sums over them."""
        groups, before = find_groups(step, wide.__getitem__), dict(zip(step.outputs, state))
        for group in groups:
            results = results_of(group, step)
            arrays = [before[each] for each in results if before.get(each) in in_memory]
            if len(arrays) == len(results) and _can_wait(group, results, step):
                update = block_of(_with_cheap_operands(group, step), results)
                kept = [each for each in update.inputs if each not in arrays and each not in fixed]
                sums = _first_sums(groups, arrays, step.equations)
                if sums and _LEAST_SAVING * nbytes(kept) <= nbytes(arrays):
                    return arrays, update, kept, sums
        return None

    while in_memory and (found := next_delay()):
        arrays, update, kept, sums = found
        names = {x: _like(x) for x in (*kept, *(each.outputs[0] for each in update.equations))}
        late, updated = _renamed(update.equations, names), [names[x] for x in update.outputs]
        branch = _branch(is_later, arrays, late, updated, sums, results_of(sums, step))
        now = dict(zip(arrays, branch.outputs))
        others = _renamed([each for each in step.equations if each not in sums], now)
        outputs = [(now | dict(zip(update.outputs, now.values()))).get(x, x) for x in step.outputs]
        outputs += kept
        step = block_of(needed(in_order([branch, *others]), outputs), outputs)
        wide |= {new: wide[old] for old, new in (names | now).items()}
        pending += map(names.__getitem__, kept)
        delayed, updates = delayed | dict(zip(arrays, updated)), updates + late
    is_wide = {each: bool(wide[each]) for each in pending}
    return Rotated(step, is_later, is_wide, [*delayed], block_of(updates, [*delayed.values()]))


def _can_wait(group: Group, results: list[Variable], step: Block) -> bool:
    """A branch, such as the one that scores now and then, computes the new array for itself."""
    readers = (x for x in step.equations if x not in group and set(x.inputs) & set(results))
    is_output_once = all(step.outputs.count(each) == 1 for each in results)
    only_in_branches = all(each.name == "cond" for each in readers)
    return is_output_once and only_in_branches and not any(map(summed_over, group))


def _with_cheap_operands(group: Group, step: Block) -> Group:
    """With the views and outer products that spread its small operands over the whole array."""
    size, read, chosen = group[-1].work, set[Variable](), []
    for each in reversed(step.equations):
        spreads = each.work >= size and (each.name in VIEWS or each.is_outer_product)
        if each in group or (spreads and each.outputs[0] in read):
            read.update(each.inputs)
            chosen.append(each)
    return chosen[::-1]


def _first_sums(groups: list[Group], arrays: list[Variable], equations: Group) -> Group | None:
    """A group that adds up one of the arrays, and waits for nothing else that reads them."""
    for group in groups:
        own = block_of(group, [])
        if set(own.inputs) & set(arrays) and any(map(summed_over, group)):
            before = needed(equations, own.inputs)
            if not any(set(each.inputs) & set(arrays) for each in before):
                return group
    return None


def _branch(
    is_later: Variable,
    arrays: list[Variable],
    update: Group,
    updated: list[Variable],
    sums: Group,
    totals: list[Variable],
) -> Equation:
    """It gives the arrays as they are at this step, and the results of the sums over them."""
    both = [*update, *_renamed(sums, dict(zip(arrays, updated)))]
    inputs = list(dict.fromkeys([*arrays, *block_of(both, []).inputs]))
    branches = [Block(inputs, sums, arrays + totals), Block(inputs, both, updated + totals)]
    outputs = [*map(_like, arrays), *totals]
    return Equation("cond", [is_later, *inputs], outputs, {"branches": branches})


def _like(variable: Variable) -> Variable:
    return Variable(variable.shape, variable.dtype)


def _renamed(equations: Group, names: Mapping[Variable, Variable]) -> Group:
    def rename(variables: list[Variable]) -> list[Variable]:
        return [names.get(each, each) for each in variables]

    return [Equation(x.name, rename(x.inputs), rename(x.outputs), x.params) for x in equations]
