"""Finding the step at which a run diverged, and the part of its state that did."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from tdjax.core.errors import TdjaxWarning
from tdjax.numerics.precision import has_overflowed, is_float

Carry = TypeVar("Carry")
# From a carry, the first row and the row to stop at, to the carry after those rows.
Advance = Callable[[Carry, int, int], Carry]


def overflowed_part(state: PyTree) -> str | None:
    """The path of the first array that holds NaN or has overflowed, such as ".weights"."""
    leaves = jax.tree.leaves_with_path(state)
    paths = (path for path, leaf in leaves if is_float(leaf) and has_overflowed(leaf))
    return next(map(jax.tree_util.keystr, paths), None)


def warn_of_divergence(
    name: str,
    advance: Advance[Carry],
    start: Carry,
    state_of: Callable[[Carry], PyTree],
    steps: int,
) -> None:
    """For a run that has overflowed after `steps`. Bisection takes as long as one more run."""
    sound, failed = 0, steps
    if (part := overflowed_part(state_of(start))) is not None:
        when = "before the first step"
    else:
        while failed - sound > 1:
            middle = (sound + failed) // 2
            if overflowed_part(state_of(later := advance(start, sound, middle))) is None:
                sound, start = middle, later
            else:
                failed = middle
        part = overflowed_part(state_of(advance(start, sound, failed))) or ""
        when = f"at step {failed:,} (row {sound:,} of the data)"
    warnings.warn(
        f"{name} diverged: its state{part} became NaN or overflowed {when}. If the values grew "
        "until then, try a smaller step size or lam, or smaller features. If it was sudden, look "
        "for an operation such as 0/0 in that step.",
        TdjaxWarning,
        stacklevel=4,
    )
