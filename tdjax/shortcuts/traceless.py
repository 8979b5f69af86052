"""At λ = 0 a step multiplies the old traces by 0, so empty vectors can take their place.

The learner's own `step` then touches the active features alone, and makes sparse traces.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from tdjax.core.learner import Estimate, Learner
from tdjax.core.requirements import SparseForm
from tdjax.core.sparse import Sparse, is_sparse
from tdjax.core.transition import Transition
from tdjax.shortcuts.base import Places, Shortcut, ShortcutState


class TracelessState(NamedTuple):
    """The `inner` state keeps the traces that it began with. The `latest` step's are beside it."""

    inner: PyTree
    traces: Places
    latest: list[Sparse | Array]
    has_stepped: Bool[Array, ""]

    def holding(self, inner: PyTree) -> "TracelessState":
        latest = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.latest)
        return TracelessState(inner, self.traces, latest, jnp.array(False))

    def own(self) -> PyTree:
        traces = (
            jnp.where(self.has_stepped, latest + jnp.zeros_like(first), first)
            for first, latest in zip(self.traces.get(self.inner), self.latest)
        )
        return self.traces.set(self.inner, traces)

    def quickened(self, estimate: Estimate, own: PyTree) -> Estimate:
        return estimate


class Traceless(Shortcut):
    """The same learner, for settings in which its λ is 0.

    Attributes:
        known: it returns the learner's leaves as they were when λ was seen to be 0.
    """

    known: Callable[[], list[object]] = eqx.field(static=True)

    @classmethod
    def around(cls, learner: Learner, form: SparseForm, transition: Transition) -> PyTree:
        known = jax.tree.leaves(learner)
        return cls(learner, transition, lambda: known)

    def hold(self, inner: PyTree) -> TracelessState:
        assert self.form.trace
        state = TracelessState(inner, self.vectors(inner, self.form.trace), [], jnp.array(False))
        latest = jax.eval_shape(
            lambda t: self.step(ShortcutState(state), t)._kept.latest, self.transition
        )
        return state._replace(latest=latest).holding(inner)

    def step(self, held: ShortcutState, transition: Transition) -> ShortcutState:
        if not all(map(operator.is_, jax.tree.leaves(self.learner), self.known())):
            raise ValueError("A wrapper has changed the learner, so its λ may no longer be 0.")
        inner, traces = held._kept[:2]
        first, indices = traces.get(inner), transition.features.indices  # pyright: ignore[reportAttributeAccessIssue]
        empty = (Sparse(jnp.zeros(0, indices.dtype), len(x), jnp.zeros(0, x.dtype)) for x in first)
        after = self.learner.step(traces.set(inner, empty), transition)
        latest, after = traces.get(after, is_sparse), traces.set(after, first, is_sparse)
        return ShortcutState(TracelessState(after, traces, latest, jnp.array(True)))
