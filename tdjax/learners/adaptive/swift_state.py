"""The state of SwiftTD, and the part of it that a step on sparse features reads and writes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from tdjax.core.sparse import Sparse
from tdjax.learners.adaptive.eligible import Eligible


class SwiftVectors(NamedTuple):
    """What SwiftTD keeps for each feature, under the names that its paper uses."""

    weights: Float[Array, " feature"]
    beta: Float[Array, " feature"]
    z: Float[Array, " feature"]
    z_bar: Float[Array, " feature"]
    p: Float[Array, " feature"]
    h: Float[Array, " feature"]
    h_old: Float[Array, " feature"]


class SwiftState(NamedTuple):
    """The state of `SwiftTD`.

    Attributes:
        vectors: θ, the log step sizes and the traces.
        old_value: V_old.
        trace_decay: e.
        at_start: whether the next step begins an episode.
        resets: how many times τ has exceeded η.
        resets_seen: with sparse features, what `resets` was when each was last updated.
        eligible: with sparse features, the indices of the recently active ones come first.
        capacity: how many features each step has updated. It is 0 before the first step, and −1
            once it has changed, since the list does not carry over.
        dropped: the largest trace that has left that list, relative to the largest one on it.
    """

    vectors: SwiftVectors
    old_value: Float[Array, ""]
    trace_decay: Float[Array, ""]
    at_start: Bool[Array, ""]
    resets: UInt32[Array, ""]
    resets_seen: UInt32[Array, " feature"]
    eligible: Int[Array, " feature"]
    capacity: Int[Array, ""]
    dropped: Float[Array, ""]

    @property
    def weights(self) -> Float[Array, " feature"]:
        return self.vectors.weights


def read_eligible(
    state: SwiftState, features: Float[Array, " feature"] | Sparse, horizon: int | None
) -> tuple[Eligible | None, Float[Array, " eligible"], SwiftVectors]:
    """The features that a step must update, with φ and the state's vectors at those features.

    That is all of them, unless they are sparse and a `horizon` leaves some out.
    """
    if not isinstance(features, Sparse):
        return None, features, state.vectors
    capacity = (horizon or 0) * len(features.indices)
    if not 0 < capacity < features.size:
        return None, features.dense(state.weights.dtype), state.vectors
    eligible = Eligible.after(state.eligible[:capacity], features)
    old, resets_seen = eligible.gather((state.vectors, state.resets_seen))
    # While a feature was off the list its traces ended, h_old became h, and a reset cleared both.
    z, z_bar, p = (jnp.where(eligible.is_new, 0, x) for x in (old.z, old.z_bar, old.p))
    h = jnp.where(resets_seen == state.resets, old.h, 0)
    h_old = jnp.where(eligible.is_new, h, old.h_old)
    return eligible, eligible.features, old._replace(z=z, z_bar=z_bar, p=p, h=h, h_old=h_old)


def write_eligible(
    state: SwiftState, eligible: Eligible | None, new: SwiftVectors, horizon: int | None
) -> SwiftState:
    """The state with `new` in the places that `read_eligible` chose."""
    capacity, sizes = len(new.z), jnp.abs(new.z)
    unchanged = (state.capacity == 0) | (state.capacity == capacity)
    state = state._replace(capacity=jnp.where(unchanged, jnp.int32(capacity), jnp.int32(-1)))
    if eligible is None or horizon is None:
        return state._replace(vectors=new)
    oldest = state.trace_decay * sizes[-(capacity // horizon) :].max()
    return state._replace(
        vectors=eligible.scatter(state.vectors, new),
        resets_seen=eligible.scatter(state.resets_seen, jnp.full(capacity, state.resets)),
        eligible=lax.dynamic_update_slice_in_dim(state.eligible, eligible.indices, 0, 0),
        dropped=jnp.maximum(state.dropped, oldest / jnp.where(oldest > 0, sizes.max(), 1)),
    )
