"""Learners that only add up sums, and so can take many steps at once by matrix products."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from tdjax.core.learner import Learner
from tdjax.core.sparse import dense, is_sparse
from tdjax.core.transition import Transition


class BlockLearner(Learner):
    """The engine calls `step_block` on hundreds of steps at a time; `step` is a block of one."""

    @abc.abstractmethod
    def step_block(self, state: Any, block: Transition, length: Int[ArrayLike, ""]) -> Any:
        """The state after the first `length` steps of `block`. The rest is zero, with ρ = 1."""

    def step(self, state: Any, transition: Transition) -> Any:
        fields = (x if is_sparse(x) else jnp.asarray(x) for x in transition)
        return self.step_block(state, jax.tree.map(lambda x: x[None], type(transition)(*fields)), 1)


def takes_blocks(learner: Any) -> bool:
    """A subclass that has written its own `step` must be given every step."""
    return isinstance(learner, BlockLearner) and type(learner).step is BlockLearner.step


def blanked(block: Any, length: Int[ArrayLike, ""]) -> Any:
    """A dense block with the steps after the first `length` as `step_block` wants them."""
    real = jnp.arange(len(block.reward), dtype=jnp.int32) < length
    return type(block)(
        *(
            jnp.where(real.reshape(-1, *[1] * (field.ndim - 1)), field, name == "rho")
            for name, field in block._asdict().items()
        )
    )


def block_traces(
    trace: Float[Array, " feature"], decays: Float[Array, " step"], features: Any
) -> Float[Array, "step feature"]:
    """z = e z + φ at every step of a block."""

    def step(trace: Array, inputs: Any) -> tuple[Array, Array]:
        trace = inputs[0] * trace + dense(inputs[1], trace.dtype)
        return trace, trace

    if len(decays) == 1:
        return step(trace, (decays[0], features[0]))[0][None]
    return lax.scan(step, trace, (decays, features))[1]


def last_row(rows: Array, length: Int[ArrayLike, ""]) -> Array:
    return rows[0] if len(rows) == 1 else rows[length - 1]
