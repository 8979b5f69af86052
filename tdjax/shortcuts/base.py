"""What the shortcuts share: each keeps a learner's state in another form, and can give it back."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.actions import Actions
from tdjax.core.contract import inner_state
from tdjax.core.errors import InputError
from tdjax.core.extension import Extension, without_extension
from tdjax.core.horde_estimate import HordeEstimate
from tdjax.core.horde_state import HordeState, is_horde_state
from tdjax.core.learner import Estimate, Learner
from tdjax.core.requirements import SparseForm, sparse_form_of
from tdjax.core.transition import Transition
from tdjax.core.wrappers import StandIn


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Places:
    """Some leaves of a state, by their positions among all its leaves."""

    positions: tuple[int, ...]

    def get(self, state: PyTree, is_leaf: Callable[[object], bool] | None = None) -> list[Any]:
        leaves = jax.tree.leaves(state, is_leaf)
        return [leaves[position] for position in self.positions]

    def set(
        self, state: PyTree, new: Iterable[object], is_leaf: Callable[[object], bool] | None = None
    ) -> PyTree:
        leaves, structure = jax.tree.flatten(state, is_leaf)
        given = dict(zip(self.positions, new, strict=True))
        return structure.unflatten(given.get(n, leaf) for n, leaf in enumerate(leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShortcutState:
    """It takes the place of a learner's state. A wrapper that looks inside sees the learner's own.

    What it keeps has three methods. `own()` gives the learner's state, `holding(own)` keeps another
    in the same way, and `quickened(estimate, own)` may give an estimate that is cheaper to read.
    """

    _kept: Any

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("__") or name == "_kept":
            raise AttributeError(name)
        return getattr(self._kept.own(), name)

    def __getitem__(self, key: object) -> PyTree:
        return self._kept.own()[key]

    def __iter__(self) -> Iterator[PyTree]:
        return iter(self._kept.own())


class QuickEstimate(Extension):
    """An estimate that can read a few weights without computing all of them."""

    _prefix = "Quick"
    _kept: Any = eqx.field(kw_only=True)

    def _weights_at(self, indices: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self._kept.read(indices)[0]


def is_shortcut_state(part: object) -> bool:
    return isinstance(part, ShortcutState)


def is_in_another_form(part: object) -> bool:
    """Whether this part of a state is converted as a whole."""
    return isinstance(part, ShortcutState | HordeState)


def own_states(tree: PyTree) -> PyTree:
    """The tree, with the learners' own states and estimates in the place of the shortcuts'."""

    def own(part: PyTree) -> PyTree:
        if isinstance(part, QuickEstimate):
            return without_extension(part, QuickEstimate)
        if isinstance(part, HordeEstimate):
            return HordeEstimate(own_states(part._rows))
        if is_horde_state(part):
            inside = jax.tree.leaves(part.stored, is_shortcut_state)
            return part._mapped(own_states) if any(map(is_shortcut_state, inside)) else part
        return part._kept.own() if is_shortcut_state(part) else part

    kinds = ShortcutState | QuickEstimate | HordeState | HordeEstimate
    return jax.tree.map(own, tree, is_leaf=lambda part: isinstance(part, kinds))


def estimate_of(read: Callable[[PyTree], Estimate], state: PyTree) -> Estimate:
    """What a learner reads from its own state, given one that may hold `ShortcutState`s."""
    if is_horde_state(state):  # A `Horde` calls this for each prediction.
        return read(state)
    parts, structure = jax.tree.flatten(state, is_in_another_form)
    own = list(map(own_states, parts))
    estimate = read(structure.unflatten(own))
    for part, inner in zip(parts, own):
        estimate = part._kept.quickened(estimate, inner) if is_shortcut_state(part) else estimate
    return estimate


class Shortcut(StandIn):
    """It takes the place of a learner that has a sparse form.

    Attributes:
        transition: the shapes and dtypes of what it will be given.
    """

    transition: Transition = eqx.field(static=True)
    takes_sparse = True

    @property
    def form(self) -> SparseForm:
        form = sparse_form_of(self.learner)
        assert form
        return form

    @classmethod
    @abc.abstractmethod
    def around(cls, learner: Learner, form: SparseForm, transition: Transition) -> PyTree:
        """The learner with this shortcut, or as it is if its form does not promise enough."""

    @abc.abstractmethod
    def hold(self, inner: PyTree) -> PyTree:
        """What it keeps of the learner's own state."""

    def vectors(self, state: PyTree, select: Callable[[PyTree], PyTree]) -> Places:
        """Where the vectors are that a function from the learner's sparse form selects."""
        leaves, structure = jax.tree.flatten(state)
        chosen = jax.tree.leaves(select(structure.unflatten(range(len(leaves)))))
        wanted = self.transition.features.shape  # pyright: ignore[reportAttributeAccessIssue]
        if not all(isinstance(n, int) and np.shape(leaves[n]) == wanted for n in chosen):
            raise InputError(
                f"{type(self.learner).__name__}.sparse_form must select parts of the state as they "
                f"are, and each must have one entry for each feature: {wanted}."
            )
        return Places(tuple(chosen))

    def init(
        self,
        num_features: int,
        *,
        weights: Array | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
        actions: Actions | None = None,
    ) -> ShortcutState:
        own = inner_state(self.learner, num_features, weights, dtype, key, actions)
        return ShortcutState(self.hold(own))

    def estimate(self, state: ShortcutState) -> Estimate:
        return estimate_of(self.learner.estimate, state)
