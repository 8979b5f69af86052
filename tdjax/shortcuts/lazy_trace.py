"""Traces over sparse features, at a cost that goes by the active features and not by all of them.

Between two visits to a feature, its trace only decays and its weight only gains multiples of its
trace (Wiering & Schmidhuber, 1998). So any stretch of steps changes an inactive feature by

    θ += gain · z          z *= decay

Each feature notes the step that it is up to date with, and a table holds the change from each step
onwards. Changes are only ever chained. Nothing is dropped, and nothing is added that must later be
subtracted, so a weight of 10⁻³⁰ is as accurate as under the dense rule. That matters, since such a
weight decides a greedy action.

The learner's own `step` is run on the active features, and on one more that stands for the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int, PyTree

from tdjax.core.extension import extended
from tdjax.core.learner import Estimate, Learner
from tdjax.core.requirements import SparseForm
from tdjax.core.sparse import Sparse
from tdjax.core.transition import Transition
from tdjax.numerics.precision import trace_ceiling
from tdjax.shortcuts.base import Places, QuickEstimate, Shortcut, ShortcutState


class Change(NamedTuple):
    """What a stretch of steps does to an inactive feature."""

    gain: Float[Array, "*shape"]
    decay: Float[Array, "*shape"]

    @classmethod
    def none(cls, shape: int | tuple[int, ...], dtype: DTypeLike) -> "Change":
        return cls(jnp.zeros(shape, dtype), jnp.ones(shape, dtype))

    def applied(self, weights: Array, trace: Array) -> tuple[Array, Array]:
        ceiling = trace_ceiling(trace.dtype)
        return weights + self.gain * trace, jnp.clip(self.decay * trace, -ceiling, ceiling)

    def then(self, later: "Change") -> "Change":
        return Change(*later.applied(self.gain, self.decay))

    def at(self, places: Array) -> "Change":
        return Change(_at(self.gain, places), _at(self.decay, places))

    def only_if(self, wanted: Array) -> "Change":
        return Change(jnp.where(wanted, self.gain, 0), jnp.where(wanted, self.decay, 1))


class LazyState(NamedTuple):
    """The state of the learner, in which each feature's weight and trace may be out of date.

    Steps are grouped in blocks, so that a step need only extend the changes of its own block.

    Attributes:
        vectors: where the weights and the trace are in the `inner` state.
        updated_at: the step that each feature is up to date with.
        clock: the number of the next step. When the tables are full, every feature is brought up
            to date, and the steps are numbered anew.
        within_block: the change from each step to the end of its block, or to now.
        between_blocks: the change from the end of each block to the start of the current one.
        current_block: the change from there to now.
    """

    inner: PyTree
    updated_at: Int[Array, " feature"]
    vectors: Places
    clock: Int[Array, ""]
    within_block: Change
    between_blocks: Change
    current_block: Change

    @classmethod
    def of(cls, inner: PyTree, vectors: Places) -> "LazyState":
        trace = vectors.get(inner)[1]
        size, block = len(trace), _block_steps(len(trace))
        # With this many, a pass over all features adds at most four of them to each step's cost.
        blocks = block * math.ceil(max(4096, size / 4) / block**2)
        tables = (Change.none(shape, trace.dtype) for shape in (blocks * block, blocks, ()))
        return cls(inner, jnp.zeros(size, jnp.int32), vectors, jnp.int32(1), *tables)

    def holding(self, inner: PyTree) -> "LazyState":
        return self.of(inner, self.vectors)

    def own(self) -> PyTree:
        every = jnp.arange(len(self.updated_at), dtype=jnp.int32)
        return self.vectors.set(self.inner, self.read(every))

    def quickened(self, estimate: Estimate, own: PyTree) -> Estimate:
        has_them = isinstance(estimate, Estimate) and estimate.weights is self.vectors.get(own)[0]
        return extended(estimate, QuickEstimate, _kept=self) if has_them else estimate

    @property
    def block_steps(self) -> int:
        return _block_steps(len(self.updated_at))

    def read(self, indices: Int[Array, "*shape"]) -> tuple[Array, Array]:
        """The weights and the traces of some features, as they are now."""
        return self._replace(inner=None)._read(*self.vectors.get(self.inner), indices)

    @jax.jit  # JAX then traces it once, and not at every use.
    def _read(self, weights: Array, trace: Array, indices: Array) -> tuple[Array, Array]:
        step, bits = _at(self.updated_at, indices), self.block_steps.bit_length() - 1
        block = step >> bits
        later = self.between_blocks.at(block).then(self.current_block)
        change = self.within_block.at(step).then(later.only_if(block < self.clock >> bits))
        return change.applied(_at(weights, indices), _at(trace, indices))


class LazyTrace(Shortcut):
    """The same learner, which brings a feature up to date only when it is read."""

    @classmethod
    def around(cls, learner: Learner, form: SparseForm, transition: Transition) -> PyTree:
        return cls(learner, transition) if form.weights else learner

    def hold(self, inner: PyTree) -> LazyState:
        weights, trace = self.form.weights, self.form.trace
        assert weights and trace
        return LazyState.of(
            inner, self.vectors(inner, lambda state: (weights(state), trace(state)))
        )

    def step(self, held: ShortcutState, transition: Transition) -> ShortcutState:
        state: LazyState = held._kept
        vectors_of, with_vectors = state.vectors.get, state.vectors.set
        all_weights, all_traces = vectors_of(state.inner)
        features = transition.features, transition.next_features
        here, there = (Sparse.astype(each, all_weights.dtype) for each in features)  # pyright: ignore[reportArgumentType]
        active, indices = len(here.indices), here.indices.astype(jnp.int32)
        values = _merged(here) if self.form.replacing else here._values

        # The features of this step, then those of the next, and then one that stands for the rest.
        # They are read apart, so that the reads which a wrapper has made already are not repeated.
        both = state.read(indices), state.read(there.indices.astype(jnp.int32))
        weights, trace = map(jnp.concatenate, zip(*both))
        zero = jnp.zeros(1, weights.dtype)
        local = transition._replace(
            features=jnp.concatenate([values, jnp.zeros_like(there._values), zero]),
            next_features=jnp.concatenate([jnp.zeros_like(values), there._values, zero]),
        )
        vectors = jnp.concatenate([weights, zero]), jnp.concatenate([trace, zero + 1])
        after = self.learner.step(with_vectors(state.inner, vectors), local)
        change = Change(*(each[-1] for each in vectors_of(after)))

        def written(vector: Array, if_inactive: Array, new: Array) -> Array:
            """What each place gained by being active is added, since an index may be repeated."""
            gained = jnp.where(values == 0, 0, new[:active] - if_inactive)
            return _plus(_set(vector, indices, if_inactive), indices, gained)

        inactive = change.applied(weights[:active], trace[:active])
        vectors = map(written, (all_weights, all_traces), inactive, vectors_of(after))
        clock, block = state.clock, state.block_steps
        state = state._replace(
            inner=with_vectors(after, vectors),
            updated_at=_set(state.updated_at, indices, clock),
            clock=clock + 1,
            within_block=_extended(state.within_block, clock & -block, block, clock, change),
            current_block=state.current_block.then(change),
        )
        is_due = state.clock & (block - 1) == 0
        # The rest of the learner's state stays out of it, as it need not be made of arrays.
        bare = state._replace(inner=vectors_of(state.inner), vectors=Places((0, 1)))
        bare = _in_new_block_if(is_due, bare)
        inner = with_vectors(state.inner, bare.inner)
        return ShortcutState(bare._replace(inner=inner, vectors=state.vectors))


def _block_steps(num_features: int) -> int:
    """A power of two near the cube root, which balances the work within and between blocks."""
    return max(16, 2 ** round(math.log2(num_features) / 3))


def _extended(table: Change, first: Array, count: int, newest: Array, change: Change) -> Change:
    """Of `count` entries from `first`, those before `newest` are followed by `change`."""
    options = {"axis": 0, "allow_negative_indices": False}
    old = Change(*(lax.dynamic_slice_in_dim(each, first, count, **options) for each in table))
    new = old.then(change).only_if(first + jnp.arange(count, dtype=jnp.int32) < newest)
    return Change(*(lax.dynamic_update_slice_in_dim(*x, first, **options) for x in zip(table, new)))


@jax.jit
def _in_new_block_if(is_due: Array, state: LazyState) -> LazyState:
    return lax.cond(is_due, _in_new_block, lambda state: state, state)


def _in_new_block(state: LazyState) -> LazyState:
    """The loops take a few entries at a time, so that the large arrays can stay where they are."""
    block, dtype = state.block_steps, state.current_block.gain.dtype
    ended, is_full = state.clock // block - 1, state.clock == len(state.within_block.gain)

    def extend(number: Array, table: Change) -> Change:
        return _extended(table, number * block, block, ended, state.current_block)

    between = lax.fori_loop(jnp.int32(0), ended // block + 1, extend, state.between_blocks)
    state = state._replace(between_blocks=between, current_block=Change.none((), dtype))

    def update(feature: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        now = state._replace(inner=carry[0], updated_at=carry[1]).read(feature)
        vectors = (_set(each, feature, x) for each, x in zip(state.vectors.get(carry[0]), now))
        return state.vectors.set(carry[0], vectors), _set(carry[1], feature, jnp.int32(0))

    count = jnp.where(is_full, jnp.int32(len(state.updated_at)), 0)
    inner, updated_at = lax.fori_loop(jnp.int32(0), count, update, state[:2])
    first = state.within_block.at(jnp.int32(0)).only_if(~is_full)
    return state._replace(
        inner=inner,
        updated_at=updated_at,
        clock=jnp.where(is_full, 1, state.clock),
        within_block=Change(*(_set(x, jnp.int32(0), y) for x, y in zip(state.within_block, first))),
    )


def _merged(features: Sparse) -> Float[Array, " active"]:
    """The values, with those of a repeated index added up at its first place."""
    same = features.indices[:, None] == features.indices[None]
    first = ~jnp.tril(same, -1).any(1)
    return jnp.where(first, jnp.where(same, features._values[None], 0).sum(1), 0)


def _at(vector: Array, indices: Array) -> Array:
    """This is `vector[indices]`, which takes five times as long to trace."""
    axes = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, lax.expand_dims(indices, [indices.ndim]), axes, (1,), mode="clip")


def _set(vector: Array, indices: Array, values: Array) -> Array:
    return vector.at[indices].set(values, mode="clip", wrap_negative_indices=False)


def _plus(vector: Array, indices: Array, values: Array) -> Array:
    return vector.at[indices].add(values, mode="clip", wrap_negative_indices=False)
