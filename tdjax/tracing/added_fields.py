"""Fields that a class gained after its release. At their defaults they leave old digests as is."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


def added_field(default: object, *, only_a_note: bool = False, **options: Any) -> Any:
    """A keyword argument. If it is `only_a_note`, it is no argument, and never counts."""
    metadata, shown = {"added": "note" if only_a_note else "argument"}, not only_a_note
    return eqx.field(
        default=default, kw_only=True, init=shown, repr=shown, metadata=metadata, **options
    )


def left_out(value: object) -> frozenset[str]:
    fields = dataclasses.fields(value) if isinstance(value, eqx.Module) else ()
    return frozenset(
        field.name
        for field in fields
        if (added := field.metadata.get("added"))
        and (added == "note" or getattr(value, field.name) is field.default)
    )


def without_added_fields(tree: PyTree) -> PyTree:
    """The tree, in classes of the same names that lack those fields."""

    def earlier(part: object) -> object:
        if not (names := left_out(part)):
            return part
        older = object.__new__(_class_without(type(part), names))
        vars(older).update(
            {n: without_added_fields(x) for n, x in vars(part).items() if n not in names}
        )
        return older

    return jax.tree.map(earlier, tree, is_leaf=lambda part: bool(left_out(part)))


@functools.cache
def _class_without(kind: type, names: frozenset[str]) -> type:
    kept = [field for field in dataclasses.fields(kind) if field.name not in names]
    members = {x.name: eqx.field(static=x.metadata.get("static", False)) for x in kept}
    members["__annotations__"] = dict.fromkeys(members, object)
    return type(eqx.Module)(kind.__name__, (eqx.Module,), members)  # pyright: ignore
