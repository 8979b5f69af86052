"""Gathering the equations that go over one array into a single pass.

LSTD reads its matrix for M z, reads it again for Mᵀ Δφ, and a network's weights are updated just
after their trace. Each such group becomes one `pass` equation, which loads every element once.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

from tdjax.codegen.grammar import Block, Equation, Shape, Variable, block_of, summed_over
from tdjax.codegen.rules.elementwise import is_elementwise

# Fewer elements than these are in registers anyway: with lanes, and without.
_FEWEST = {True: 8, False: 64}
# These change an operand in place, if no later equation reads it.
_IN_PLACE = ("scatter", "dynamic_update_slice", "cond", "while", "scan")

Group = list[Equation]


def fuse(block: Block, wide_inputs: Sequence[int], carry: slice = slice(0)) -> Block:
    """The block with its passes, at any depth. `carry` is for the body of a loop."""
    wide = block.varies_when_repeated(wide_inputs, carry)
    equations = [_fuse_inside(each, [wide[x] for x in each.inputs]) for each in block.equations]
    block, position = block._replace(equations=equations), {x: n for n, x in enumerate(equations)}
    passes = []
    for group in find_groups(block, wide.__getitem__):
        body = block_of(group, results_of(group, block))
        if len(body.outputs) > 1:
            shape = _shape_of(group[0])
            passes.append(
                Equation("pass", body.inputs, body.outputs, {"shape": shape, "body": body})
            )
            # An array is stored as late as can be, when its old value is needed no more.
            stores = not all(summed_over(x) for x in group if x.outputs[0] in body.outputs)
            position[passes[-1]] = max(map(position.pop, group)) + stores * len(equations)
    if not passes:
        return block
    return block._replace(equations=in_order(sorted(position, key=position.__getitem__), equations))


def _fuse_inside(equation: Equation, wide: list[int]) -> Equation:
    params = dict(equation.params)
    if equation.name == "cond":
        params["branches"] = [fuse(each, wide[1:]) for each in params["branches"]]
    elif equation.name == "scan":
        params["body"] = fuse(params["body"], wide, params["carry"])
    return Equation(equation.name, equation.inputs, equation.outputs, params)


def find_groups(block: Block, is_wide: Callable[[Variable], object]) -> list[Group]:
    """The sums and elementwise equations over large arrays, grouped as they can share a pass."""
    uses = Counter([*block.outputs, *(x for each in block.equations for x in set(each.inputs))])
    parents = _parents(block.equations, block.equations)
    position = {x: n for n, x in enumerate(block.equations)}
    group_of = {each: [each] for each in block.equations}
    # The equations that compute or read an array, among those of its shape and width.
    touching: dict[Variable, Group] = defaultdict(list)
    for each in block.equations:
        shape, wide = _shape_of(each), bool(is_wide(each.outputs[0]))
        stays_lazy = each.is_outer_product and uses[each.outputs[0]] > 1
        if len(shape) in (1, 2) and each.work >= _FEWEST[wide] and not stays_lazy:
            for x in dict.fromkeys([*each.inputs, *each.outputs]):
                if x.shape == shape and bool(is_wide(x)) == wide:
                    touching[x].append(each)

    def merge(one: Equation, other: Equation) -> None:
        merged = sorted({*group_of[one], *group_of[other]}, key=position.__getitem__)
        if group_of[one] is not group_of[other] and not _waits_for_itself(
            merged, parents, group_of
        ):
            group_of.update(dict.fromkeys(merged, merged))

    def is_needed_whole(group: Group) -> bool:
        """Otherwise it is the lazy operand of something else, and must not be stored."""
        last = group[-1].outputs[0]
        return bool(summed_over(group[-1])) or uses[last] > 1 or last in block.outputs

    # A value with one reader goes with that reader. Then the groups that share an array are joined.
    for x, equations in touching.items():
        if uses[x] == 1 and len(equations) == 2:
            merge(*equations)
    whole = {x for xs in touching.values() for x in xs if is_needed_whole(group_of[x])}
    for equations in touching.values():
        for n, later in enumerate(some := [x for x in equations if x in whole]):
            for earlier in some[:n]:
                merge(earlier, later)
    return [group_of[x] for x in block.equations if x in whole and group_of[x][0] is x]


def results_of(group: Group, block: Block) -> list[Variable]:
    """What the group computes for the rest of the block."""
    read = {x for each in block.equations if each not in group for x in each.inputs}
    return [x for each in group for x in each.outputs if x in read or x in block.outputs]


def in_order(preferred: Group, original: Iterable[Equation] = ()) -> Group:
    """As near to the preferred order as it can be, with each equation after those it needs.

    The readers of an array come before its change in place wherever they did in the `original`.
    """
    parents = _parents(preferred, original)
    waiting, children = {x: len(parents[x]) for x in preferred}, defaultdict(list)
    for n, each in enumerate(preferred):
        for parent in parents[each]:
            children[parent].append(n)
    ready, ordered = [n for n, each in enumerate(preferred) if not waiting[each]], []
    while ready:
        ordered.append(preferred[heapq.heappop(ready)])
        for n in children[ordered[-1]]:
            waiting[preferred[n]] -= 1
            if not waiting[preferred[n]]:
                heapq.heappush(ready, n)
    assert len(ordered) == len(preferred)
    return ordered


def _shape_of(equation: Equation) -> Shape:
    """The shape that an equation goes over, or none if it cannot be part of a pass."""
    if summed := summed_over(equation):
        return summed.shape
    return equation.outputs[0].shape if is_elementwise(equation) else ()


def _parents(equations: Group, original: Iterable[Equation]) -> dict[Equation, set[Equation]]:
    """What must come before each equation. A change in place also waits for the earlier readers."""
    source = {x: each for each in equations for x in each.outputs}
    parents = {each: {source[x] for x in each.inputs if x in source} for each in equations}
    readers: dict[Variable, Group] = defaultdict(list)
    for each in original:
        for x in set(each.inputs) if each in parents else ():
            if each.name.startswith(_IN_PLACE) and x.size > _FEWEST[False]:
                parents[each].update(readers[x])
            readers[x].append(each)
    return parents


def _waits_for_itself(
    group: Group, parents: dict[Equation, set[Equation]], group_of: dict[Equation, Group]
) -> bool:
    """Whether a part of it needs another part whole, and not only the element at hand."""
    members, seen = set(group), set()
    pending = [x for each in group for x in parents[each] if x not in members or summed_over(x)]
    while pending:
        if (each := pending.pop()) in members:
            return True
        if each not in seen:
            seen.update(group_of[each])
            pending += [x for other in group_of[each] for x in parents[other]]
    return False
