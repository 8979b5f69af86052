"""Whole numbers in a grid, which must mean in a batch what they mean as plain Python."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from tdjax.engine.specify.grid import Key, Position
from tdjax.engine.specify.spec import SweepSpec
from tdjax.tracing.digest import object_digest
from tdjax.tracing.program import Program
from tdjax.tracing.tracers import is_traced

# On JAX's integers these can overflow, and 2 ** -k, which is made of them, gives 0.
_UNLIKE_PYTHON = {"mul", "pow", "integer_pow", "shift_left"}


class CannotBatch(Exception):
    """The values must be run one at a time."""


def batch_dtype(spec: SweepSpec, name: str, ends: Sequence[Position], floats: np.dtype) -> np.dtype:
    """The dtype in which a key is batched, judged by the settings at the `ends` of a part.

    Whole numbers stay whole, unless the learner is the same without that, as with `lam=[0, 1]`.
    """
    key = spec.grid.keys[name]
    if not (spec.whole_numbers and _are_whole(key)):
        return floats
    stays_whole = all(_tells_whole_from_float(spec, name, position) for position in ends)
    dtype = jnp.result_type(int) if stays_whole else floats
    # Half of the integers' range is left for sums.
    most = 2 ** (8 * dtype.itemsize - 2 if stays_whole else np.finfo(dtype).nmant + 1)
    if not is_traced(key.values) and max(map(abs, key.values)) > most:
        raise CannotBatch
    return dtype


def check_like_python(programs: Iterable[Program]) -> None:
    """A weakly typed integer is one that Python would have computed in a single run."""
    for program in programs:
        for each in program.at_any_depth():
            if each.primitive.name in _UNLIKE_PYTHON:
                result = each.outvars[0].aval
                if result.weak_type and jnp.issubdtype(result.dtype, jnp.integer):  # pyright: ignore[reportAttributeAccessIssue]
                    raise CannotBatch


def _are_whole(key: Key) -> bool:
    if is_traced(key.values):
        return jnp.issubdtype(jnp.asarray(key.values).dtype, jnp.integer)
    return all(isinstance(value, int) for value in key.values)


def _tells_whole_from_float(spec: SweepSpec, name: str, position: Position) -> bool:
    setting = spec.grid.setting(position, spec.learner_keys)
    value = 1 if is_traced(setting[name]) else setting[name]
    try:
        whole, floating = (spec.make(**setting | {name: x}) for x in (value, float(value)))
    except Exception:
        return True
    return object_digest(whole) != object_digest(floating)
