"""Learners that only accumulate sums, and so can take a block of steps by matrix products."""

import abc
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from tdjax.core.learner import Learner, State
from tdjax.core.sparse import dense, is_sparse
from tdjax.core.transition import Transition


class BlockLearner(Learner[State]):
    """A learner to which the engine gives hundreds of steps at once. `step` is a block of one."""

    @abc.abstractmethod
    def step_block(self, state: State, block: Transition, length: Int[ArrayLike, ""]) -> State:
        """The state after the first `length` steps of `block`. Later steps are 0, with ρ = 1."""

    def step(self, state: State, transition: Transition) -> State:
        fields = (x if is_sparse(x) else jnp.asarray(x) for x in transition)
        return self.step_block(state, jax.tree.map(lambda x: x[None], transition._make(fields)), 1)

    @property
    def _takes_blocks(self) -> bool:
        return type(self).step is BlockLearner.step


def takes_blocks(learner: object) -> TypeGuard[BlockLearner]:
    """Whether the engine may call `step_block`. It may not if a subclass has overridden `step`."""
    return isinstance(learner, BlockLearner) and learner._takes_blocks


def block_traces(
    trace: Float[Array, " feature"],
    decays: Float[Array, " step"],
    features: Float[Array, "step feature"],
) -> Float[Array, "step feature"]:
    """z = e z + φ at every step of a block."""

    def step(trace: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, row = inputs
        trace = decay * trace + dense(row, trace.dtype)
        return trace, trace

    if len(decays) == 1:
        return step(trace, (decays[0], features[0]))[0][None]
    return lax.scan(step, trace, (decays, features))[1]


def last_row(rows: Array, length: Int[ArrayLike, ""]) -> Array:
    """The row of the last real step in a block."""
    return rows[0] if len(rows) == 1 else rows[length - 1]
