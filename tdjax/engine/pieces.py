"""Feeding a long stack of transitions to a compiled loop, a piece at a time."""

import operator
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from tdjax.core.sparse import is_sparse
from tdjax.core.transition import Transition
from tdjax.system.pace import Pace

State = TypeVar("State")

_PIECE_BYTES, _MOST_ROWS = 2**22, 2**20


def is_on_device(stack: Transition) -> bool:
    """Whether the features are large, and on one device already."""
    vectors = jax.tree.leaves((stack.features, stack.next_features))
    if not all(isinstance(each, jax.Array) and len(each.devices()) == 1 for each in vectors):
        return False
    return sum(each.nbytes for each in vectors) > _PIECE_BYTES and np.size(stack.reward) < 2**31


class Pieces(Generic[State]):
    """Calling it runs a compiled loop over some rows of a stack, and hears Ctrl-C meanwhile.

    Pieces have one of a few lengths, so data of another length seldom compiles anything new. Only
    one at a time is on the device.

    Args:
        steps: from (carry, rows, the number of steps, the first row) to the next carry.
        least: the length of the shortest piece. With None, the loop reads the stack in place.
    """

    def __init__(
        self, steps: Callable[..., State], pace: Pace, stack: Transition, least: int | None
    ) -> None:
        self._steps, self._pace, self._rows = steps, pace, least
        self._stack = jax.device_put(stack) if least is None else jax.tree.map(np.asarray, stack)
        if self._rows:
            row_bytes = sum(x[0].nbytes for x in jax.tree.leaves(self._stack))
            most = max(min(_PIECE_BYTES // row_bytes, _MOST_ROWS), 4 * self._rows)
            while self._rows < np.size(stack.reward) and 4 * self._rows <= most:
                self._rows *= 4

    def __call__(self, carry: State, first: int, stop: int) -> State:
        if self._rows is None:
            return jax.block_until_ready(self._through(carry, self._stack, first, stop - first))
        for done in range(first, stop, self._rows):
            count = min(self._rows, stop - done)
            part = jax.tree.map(operator.itemgetter(slice(done, done + count)), self._stack)
            part = padded(part, self._rows - count, _pad_on_host) if count < self._rows else part
            carry = self._through(carry, part, 0, count)
        return jax.block_until_ready(carry)

    def _through(self, carry: State, rows: Transition, first: int, total: int) -> State:
        for done, count in self._pace.stretches(total):
            before, carry = carry, self._steps(carry, rows, np.int32(count), np.int32(first + done))
            # While a whole piece runs, the next one is made ready.
            jax.block_until_ready(before if count == total else carry)
        return carry


def padded(stack: Transition, rows: int, pad: Callable[..., ArrayLike]) -> Transition:
    """The stack with more rows, which hold no features and have a ratio of 1."""

    def longer(field: PyTree, value: int) -> PyTree:
        widths = [(0, rows), (0, 0)]
        return jax.tree.map(lambda x: pad(x, widths[: x.ndim], constant_values=value), field)

    fill = {"rho": 1} | dict.fromkeys(["features", "next_features"], -is_sparse(stack.features))
    return type(stack)(*(longer(each, fill.get(name, 0)) for name, each in stack._asdict().items()))


def _pad_on_host(
    array: np.ndarray, widths: list[tuple[int, int]], constant_values: int
) -> np.ndarray:
    """Like `np.pad`, which takes longer than a short run does."""
    longer = np.zeros((len(array) + widths[0][1], *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    if constant_values:
        longer[len(array) :] = np.asarray(constant_values).astype(array.dtype)
    return longer
