"""A program in two stages, so that what no late argument changes is computed only once."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import jax
from jaxtyping import Array, PyTree

from tdjax.tracing.program import Program, replay

Result = TypeVar("Result")


class Staged(Generic[Result]):
    """The first `late` leaves of the program's arguments change from call to call."""

    def __init__(self, program: Program[Result], late: int) -> None:
        self._program, self._not_yet = program, [None] * late
        found = program.varies_over([int(slot < late) for slot in program.inputs])
        changing = {slot for slot, depends in found.items() if depends}
        self._early = [each for each in program.equations if changing.isdisjoint(each.inputs)]
        self._late = [each for each in program.equations if not changing.isdisjoint(each.inputs)]
        used = {slot for each in self._late for slot in each.inputs} | set(program.outputs)
        self._handed_over = sorted(used - changing - set(program.constants))

    def prepare(self, *early: PyTree) -> list[Array]:
        values = self._program.first_values(self._not_yet + jax.tree.leaves(early))
        replay(self._early, values)
        return [values[slot] for slot in self._handed_over]

    def finish(self, late: PyTree, prepared: Sequence[Array]) -> Result:
        values = self._program.first_values(jax.tree.leaves(late))
        values.update(zip(self._handed_over, prepared))
        replay(self._late, values)
        return self._program.unflatten([values[slot] for slot in self._program.outputs])
