"""The states of many predictions, in which each array is stored once for all that share it."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from tdjax.core.columns import Groups, common_groups
from tdjax.core.errors import InputError
from tdjax.tracing.batching import batched_results
from tdjax.tracing.program import Program
from tdjax.tracing.static import freeze, thaw

# What an array varies over, as a set of two axes: the groups, and the members of a group.
SHARED, BY_GROUP, BY_PREDICTION = 0b00, 0b01, 0b11
_GROUP, _MEMBER = 0b01, 0b10


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["stored"],
    meta_fields=["_groups", "_axes", "_ranks"],
)
@dataclasses.dataclass(frozen=True)
class HordeState:
    """A learner's state for each prediction. A field, such as `weights`, has a row for each.

    Attributes:
        stored: the state as it is kept. An array leads with the axes that it varies over, except
            for one whose length is 1.
        _groups: the group of each prediction. It is empty until their number is known.
        _axes, _ranks: what each array varies over, and its number of axes for one prediction.
    """

    stored: PyTree
    _groups: Groups
    _axes: tuple[int, ...]
    _ranks: tuple[int, ...]

    @classmethod
    def _shared(cls, state: PyTree) -> "HordeState":
        ranks = tuple(map(np.ndim, jax.tree.leaves(freeze(state))))
        return cls(state, (), (SHARED,) * len(ranks), ranks)

    @classmethod
    def _separate(cls, rows: PyTree) -> "HordeState":
        """From arrays that each lead with a row for every prediction."""
        leaves = jax.tree.leaves(freeze(rows))
        groups, axes = (0,) * len(leaves[0]), (BY_PREDICTION,) * len(leaves)
        stored = thaw(_leafwise(_layout(groups).stored, rows, axes))
        return cls(stored, groups, axes, tuple(x.ndim - 1 for x in leaves))

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_") or name == "stored":
            raise AttributeError(name)
        return self._rows(lambda state: getattr(state, name))

    def __getitem__(self, key: object) -> PyTree:
        return self._rows(lambda state: state[key])

    @property
    def _count(self) -> int:
        return len(self._groups) or 1

    def _first(self) -> "HordeState":
        """The first prediction's state, as that of any number of them."""
        return self._shared(thaw(_leafwise(_layout(self._groups).first, self.stored, self._axes)))

    def _rows(self, part: Callable[[PyTree], PyTree] = lambda state: state) -> PyTree:
        """A part of the state, with an axis of predictions after any axes of a batch."""
        leaves, structure = jax.tree.flatten(freeze(self.stored))
        numbers = part(thaw(structure.unflatten(range(len(leaves)))))
        layout = _layout(self._groups)

        def rows(n: int) -> Array:
            return layout.rows_of(leaves[n], self._axes[n], self._ranks[n])

        return thaw(jax.tree.map(rows, freeze(numbers)))

    def _arranged(self, groups: Groups, axes: Sequence[int] | None = None) -> "HordeState":
        """The same states, in groups that are no larger, and with arrays that vary over no less."""
        leaves, structure = jax.tree.flatten(freeze(self.stored))
        old, new, axes = _layout(self._groups), _layout(groups), tuple(axes or self._axes)
        for n, (before, after) in enumerate(zip(self._axes, axes)):
            if before == SHARED:
                leaves[n] = lax.broadcast(leaves[n], new.shape(after)) if after else leaves[n]
            elif (self._groups, before) != (groups, after):
                leaves[n] = new.stored(old.rows_of(leaves[n], before, self._ranks[n]), after)
        return HordeState(thaw(structure.unflatten(leaves)), groups, axes, self._ranks)

    def _for_groups(self, groups: Groups) -> "HordeState":
        """The states, ready for data in which these groups agree. One column stands for all."""
        if self._groups:
            if len(groups) == 1:
                return self
            if len(groups) != self._count:
                raise InputError(
                    f"The state, or the weights to start from, holds {self._count} prediction(s), "
                    "but the last axis of the data's reward, discount or rho has "
                    f"{len(groups)} columns. Give one for each prediction."
                )
            groups = common_groups(self._groups, groups)
        return self._arranged(groups if _layout(groups).is_compact else tuple(range(len(groups))))

    def _each(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """`function(state)`, with a row for each prediction. What they share is computed once."""
        layout, (leaves, structure) = _layout(self._groups), jax.tree.flatten(freeze(self.stored))

        def mapped(*leaves: Array) -> PyTree:
            return freeze(function(thaw(structure.unflatten(leaves))))

        for bit, size, _ in layout.long_axes[::-1]:
            mapped = jax.vmap(mapped, _places(self._axes, bit), axis_size=size)

        def rows(stored: Array) -> Array:
            return layout.rows_of(stored, BY_PREDICTION, np.ndim(stored) - len(layout.long_axes))

        return thaw(jax.tree.map(rows, mapped(*leaves)))

    def _mapped(
        self,
        function: Callable[..., PyTree],
        *given: tuple[PyTree, Sequence[int]],
        is_step: bool = False,
    ) -> "HordeState":
        """`function(state, *given)` for each prediction, with what they share also stored once.

        Args:
            given: each further argument, with what each of its arrays varies over. Unless it is
                shared, an array leads with a row for each prediction.
            is_step: whether the result is the next state. It then varies over all that it will
                vary over after any number of steps.
        """
        layout, count = _layout(self._groups), len(self._axes)
        others = [_leafwise(layout.stored, *each) for each in given]
        axes = [*self._axes, *(each for _, own in given for each in own)]
        examples = _leafwise(layout.first, (self.stored, *others), axes)
        program = Program(lambda *arguments: freeze(function(*thaw(arguments))), *examples)

        def mapped(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(program(*leaves))

        while True:
            found = [SHARED] * len(program.outputs)
            for bit, _, implied in layout.long_axes:
                inputs = [bool(each & bit) for each in axes]
                results = batched_results(mapped, jax.tree.leaves(examples), inputs)
                found = [own | implied * varies for own, varies in zip(found, results)]
            found = list(map(operator.or_, found, axes)) if is_step else found
            if not is_step or found == axes[:count]:
                break
            axes[:count] = found
        for bit, size, _ in layout.long_axes[::-1]:
            mapped = jax.vmap(mapped, _places(axes, bit), _places(found, bit), axis_size=size)
        kept = self._arranged(self._groups, axes[:count]).stored
        result = program.unflatten(mapped(*jax.tree.leaves(freeze((kept, others)))))
        ranks = tuple(each.ndim for each in jax.tree.leaves(program.result))
        return HordeState(thaw(result), self._groups, tuple(found), ranks)


def _places(axes: Sequence[int], bit: int) -> list[int | None]:
    return [0 if each & bit else None for each in axes]


def _leafwise(function: Callable[[Array, int], Array], tree: PyTree, axes: Sequence[int]) -> PyTree:
    leaves, structure = jax.tree.flatten(freeze(tree))
    return structure.unflatten(map(function, leaves, axes))


class _Layout:
    """The `table` has a row of predictions for each group. Repeats fill up the shorter rows."""

    def __init__(self, groups: Groups) -> None:
        self._groups = np.array(groups or [0], np.int32)
        members = [np.flatnonzero(self._groups == each) for each in range(self._groups.max() + 1)]
        most = max(map(len, members))
        self.table = np.array([np.resize(each, most) for each in members], np.int32)
        self._slots = np.unique(self.table, return_index=True)[1].astype(np.int32)
        self.is_compact = self.table.size <= 2 * len(self._groups)
        # Each axis that is stored, its length, and all that an array which has it varies over.
        every = zip((_GROUP, _MEMBER), self.table.shape, (BY_GROUP, BY_PREDICTION))
        self.long_axes = [each for each in every if each[1] > 1]

    def shape(self, axes: int) -> tuple[int, ...]:
        return tuple(size for bit, size, _ in self.long_axes if axes & bit)

    def first(self, stored: Array, axes: int) -> Array:
        return stored[(0,) * len(self.shape(axes))] if axes else stored

    def stored(self, rows: Array, axes: int) -> Array:
        if axes == SHARED:
            return rows
        chosen = _take(rows, self.table.ravel() if axes & _MEMBER else self.table[:, 0], 0)
        return chosen.reshape(self.shape(axes) + chosen.shape[1:])

    def rows_of(self, stored: Array, axes: int, rank: int) -> Array:
        stored = jnp.asarray(stored)
        batch, own = stored.ndim - rank - len(self.shape(axes)), stored.shape[stored.ndim - rank :]
        size = int(np.prod(self.shape(axes)))
        rows = stored.reshape(*stored.shape[:batch], size, *own)
        if size == 1:
            return jnp.broadcast_to(rows, (*stored.shape[:batch], len(self._groups), *own))
        return _take(rows, self._slots if axes & _MEMBER else self._groups, batch)


_layout = functools.lru_cache(64)(_Layout)


def _take(rows: Array, places: Int[np.ndarray, " place"], axis: int) -> Array:
    rows = jnp.asarray(rows)
    if np.array_equal(places, np.arange(rows.shape[axis])):
        return rows
    return jnp.take(rows, places, axis, mode="clip")


def is_horde_state(part: object) -> bool:
    return isinstance(part, HordeState)


def horde_states_in(tree: PyTree) -> list[HordeState]:
    return list(filter(is_horde_state, jax.tree.leaves(tree, is_horde_state)))


def grown(before: PyTree, after: PyTree) -> PyTree:
    """A state in the shapes of a later one, if that holds many predictions.

    Their number is known only at the first step, which may so broadcast any array.
    """
    if not horde_states_in(before):
        return before

    def one(old: Any, new: Any) -> PyTree:
        if is_horde_state(old) and is_horde_state(new):
            return old._arranged(new._groups, new._axes)
        shapes = np.shape(old), np.shape(new)
        is_larger = shapes[0] != shapes[1] == np.broadcast_shapes(*shapes)
        return jnp.broadcast_to(old, shapes[1]) if is_larger else old

    try:
        return jax.tree.map(one, before, after, is_leaf=is_horde_state)
    except ValueError:
        return before  # The step has changed the state in another way, which its own check reports.
