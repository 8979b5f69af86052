"""How a process hands one transition to a learner."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike, PyTree

from tdjax.core.columns import USE_A_HORDE, columns_in
from tdjax.core.contract import checked_step
from tdjax.core.errors import InputError
from tdjax.core.learner import Learner, State
from tdjax.core.requirements import needs_of, predicts_many, sparse_form_of
from tdjax.core.sparse import Features, dense, is_wide
from tdjax.core.transition import (
    ActionTransition,
    Transition,
    densified,
    further_fields,
    with_ends_marked,
    without,
)
from tdjax.core.wrappers import StandIn, inner_learners, own_learner, with_inner_learners


def take_step(learner: Learner[State], state: State, transition: Transition) -> State:
    """`learner.step`, with `last` true at every end, and sparse features only if it takes them."""
    columns = columns_in(transition._asdict(), 0).keys() - {"interest"}
    if columns and not predicts_many(learner):
        name = next(each for each in transition._fields if each in columns)
        raise InputError(
            f"{type(learner).__name__} takes one {name} at each step, but {name} has a last axis "
            f"of length {np.shape(getattr(transition, name))[-1]}. {USE_A_HORDE}"
        )
    transition = with_ends_marked(transition)
    # Built-in problems always give π(a|s), and a learner may unpack the six usual fields.
    if type(transition) is ActionTransition and not needs_of(learner).needs_target_prob:
        transition = without(transition, "target_prob")
    if not _keeps_sparse(learner, transition.features):
        transition = densified(transition, jnp.result_type(transition.reward))
    _refuse_lost_fields(learner, state, transition)
    return checked_step(learner, state, learner.step(state, transition))


def as_taken_by(agent: object, features: Features, dtype: DTypeLike) -> Features:
    """`act` gets the features in the form in which `step` gets them."""
    return (
        features if _keeps_sparse(agent, features) else jnp.asarray(dense(features, dtype), dtype)
    )


def _keeps_sparse(learner: object, features: Features) -> bool:
    return is_wide(features) and sparse_form_of(learner) is not None


class Listener(StandIn):
    """It takes an inner learner's place, and only reports the steps that it is given."""

    hear: Callable[[Learner, PyTree, Transition], object]

    def step(self, state: PyTree, transition: Transition) -> PyTree:
        self.hear(self.learner, state, transition)
        return state


def _refuse_lost_fields(wrapper: Learner, state: PyTree, transition: Transition) -> None:
    """A wrapper must read each further field, or else pass it on."""
    names = set(further_fields(transition)) - {"target_prob"}
    if not (names and inner_learners(wrapper)):
        return
    read, handed_on = set[str](), list[tuple[Learner, set[str]]]()
    errors: list[InputError] = []

    class Watched(type(transition)):
        __slots__ = ()

        def __getattribute__(self, name: str) -> object:
            read.add(name)
            return super().__getattribute__(name)

    def hear(inner: Learner, state: PyTree, given: Transition) -> None:
        handed_on.append((inner, set(given._fields)))
        try:
            _refuse_lost_fields(
                inner, state, type(transition)(*given) if type(given) is Watched else given
            )
        except InputError as error:
            errors.append(error)

    listening = with_inner_learners(wrapper, lambda inner: Listener(inner, hear))
    with contextlib.suppress(Exception):  # The real step will raise whatever else is wrong.
        jax.eval_shape(lambda: listening.step(state, Watched(*transition)) and None)
    for inner, fields in handed_on:
        if lost := sorted(names - fields - read):
            name = type(own_learner(inner)).__name__
            raise InputError(
                f"{type(wrapper).__name__}.step gives {name} a transition without the field "
                f"{lost[0]!r}, which the data has. Build that transition with "
                "transition._replace(...), which keeps every field."
            )
    for error in errors:
        raise error
