"""Learners that hold other learners."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

Wrapper = TypeVar("Wrapper")


def has_method(owner: object, name: str) -> bool:
    # The class is asked first, since Equinox takes long to bind a method.
    return callable(getattr(type(owner), name, None) or getattr(owner, name, None))


def is_learner(part: object) -> bool:
    methods = (has_method(part, name) for name in ("init", "step", "estimate"))
    return not isinstance(part, type | float | int | str | None) and all(methods)


def inner_learners(learner: object) -> list[Any]:
    """The learners in this one's fields, including those inside tuples, lists and dicts."""
    fields = learner if isinstance(learner, tuple) else getattr(learner, "__dict__", {}).values()
    return list(filter(is_learner, jax.tree.leaves(list(fields), is_learner)))


def with_inner_learners(learner: Wrapper, replace: Callable[[Any], object]) -> Wrapper:
    """A copy in which each learner that it holds is replaced."""

    def is_inner(part: object) -> bool:
        return part is not learner and is_learner(part)

    return jax.tree.map(lambda x: replace(x) if is_inner(x) else x, learner, is_leaf=is_inner)


class StandIn(eqx.Module):
    """It takes a learner's place, and passes on to it whatever it does not define itself."""

    learner: Any

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("__") or name == "learner":
            raise AttributeError(name)
        return getattr(self.learner, name)


def own_learner(learner: object) -> object:
    """The learner behind any stand-ins."""
    return own_learner(learner.learner) if isinstance(learner, StandIn) else learner
