"""Numbers that the shapes of arrays depend on."""

import dataclasses
import inspect

import equinox as eqx

from tdjax.core.errors import InputError

_MOST_FEATURES = 2**31 - 1


def make_size_static(subclass: type, name: str) -> None:
    """If a user's class declares the field `name: int`, keep JAX from tracing it."""
    annotation = inspect.get_annotations(subclass).get(name)
    default = vars(subclass).get(name, dataclasses.MISSING)
    if annotation in (int, "int") and not isinstance(default, dataclasses.Field):
        setattr(subclass, name, eqx.field(static=True, default=default))


def check_num_features(owner: object, size: int, remedy: str = "Use a smaller map.") -> None:
    """The index of a feature has 32 bits."""
    if isinstance(size, int) and size > _MOST_FEATURES:
        raise InputError(
            f"This {type(owner).__name__} has {size:,} features, and the limit is "
            f"{_MOST_FEATURES:,}. {remedy}"
        )
