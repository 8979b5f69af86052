"""What the loop carries from step to step. What nothing reads is left out, and so costs nothing."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from tdjax.core.process import Step
from tdjax.engine.program.traced_process import RunConstants, TracedProcess
from tdjax.tracing.program import Program

# It stands for a leaf that no program reads.
_UNREAD = object()


class Carry:
    """The leaves of the pair (state, `Step`) that the readings depend on, now or at a later step.

    A leaf of a `Step` is often one of the state's, and is then carried once.

    Args:
        with_end: whether `step` also says if an episode has ended.
    """

    def __init__(self, process: TracedProcess, reading: Program, with_end: bool) -> None:
        self._starting, self._stepping = process.starting, process.stepping
        self._types, slots = jax.tree.leaves(self._stepping.result), self._stepping.outputs
        self._in_state = count = len(self._starting.outputs)
        self._homes = list(range(count))
        for place, slot in enumerate(slots[count:], count):
            same = [n for n in range(count) if slots[n] == slot]
            # Two leaves of the state may be equal after a step and not before, so order counts.
            later = [n for n in same if n > self._homes[-1]]
            self._homes.append((later or same or [place])[0])

        def wanted(result: tuple[PyTree, Step]) -> PyTree:
            return _at(self._live, result), result[1].ends_episode if with_end else None

        live, first, self._live = self._read_by(reading), len(self._starting.inputs), [-1]
        while sorted(live) != self._live:
            self._live = sorted(live)
            self._stepping = process.stepping.select(wanted)
            used = self._stepping.used_slots()
            live |= {n for n in range(count) if first + n in used}

    def needs_a_step(self, reading: Program) -> bool:
        """Whether it reads more of a `Step` than the state holds."""
        return any(place >= self._in_state for place in self._read_by(reading))

    def expand(self, kept: list[Array]) -> list[PyTree]:
        """The leaves of the state and of the last `Step`."""
        known = dict(zip(self._live, kept))
        return [known.get(home, _UNREAD) for home in self._homes]

    def start(self, constants: RunConstants) -> list[Array]:
        """What is kept of the first state, with zeros for the step that there has not been."""
        own = [n for n in self._live if n < self._in_state]
        state = self._starting.select(functools.partial(_at, own))(*constants[:2])
        rest = (self._types[n] for n in self._live[len(own) :])
        return state + [jnp.zeros(like.shape, like.dtype) for like in rest]

    def step(
        self, constants: RunConstants, kept: list[Array], item: PyTree
    ) -> tuple[list[Array], PyTree]:
        return self._stepping(*constants[:2], self.expand(kept)[: self._in_state], item)

    def by_blocks(
        self,
        blocks: Program,
        size: int,
        constants: RunConstants,
        kept: list[Array],
        items: PyTree,
        start: ArrayLike,
        count: PyTree,
    ) -> list[Array]:
        """Take `count` steps from the row `start`. The items must reach to the last block's end."""
        blocks = blocks.select(functools.partial(_at, self._live))

        def block(number: Array, kept: list[Array]) -> list[Array]:
            done = jnp.int32(number) * size
            rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start + done, size), items)
            state = self.expand(kept)[: self._in_state]
            return blocks(*constants[:2], state, rows, jnp.minimum(count - done, size))

        return lax.fori_loop(count * 0, -(-count // size), block, kept)

    def _read_by(self, reading: Program) -> set[int]:
        used, first = reading.used_slots(), len(reading.inputs) - len(self._homes)
        return {home for place, home in enumerate(self._homes) if first + place in used}


def _at(places: Sequence[int], tree: PyTree) -> list[PyTree]:
    leaves = jax.tree.leaves(tree)
    return [leaves[place] for place in places]
