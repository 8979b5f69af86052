"""Finding the step at which a run diverged, and the part of its state that did."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from tdjax.engine.single_run import Outcome
from tdjax.numerics.precision import has_overflowed, is_float


def where_diverged(outcome: Outcome) -> tuple[int, str] | None:
    """The first step after which the learner's state had failed, and words that say how.

    A state fails when it stops being finite, or, if it never does, when it overflows. Bisection
    takes as long as one more run.
    """
    if _first_part(has_overflowed, outcome.ending.state) is None:
        return None
    failed_part, how = functools.partial(_first_part, _is_not_finite), "stopped being finite"
    if failed_part(outcome.ending.state) is None:
        failed_part, how = functools.partial(_first_part, has_overflowed), "overflowed"
    assert outcome.state_after
    sound, failed, part = -1, outcome.steps, failed_part(outcome.ending.state)
    while failed - sound > 1:
        middle = 0 if sound < 0 else (sound + failed) // 2
        found = failed_part(outcome.state_after(middle, lambda x: failed_part(x) is None))
        sound, failed, part = (middle, failed, part) if found is None else (sound, middle, found)
    return failed, f"its state{part} {how}"


def _is_not_finite(array: Array) -> bool:
    return not np.isfinite(array).all()


def _first_part(has_failed: Callable[[Array], object], state: PyTree) -> str | None:
    """The path of the first array of floats that has failed, such as ".weights"."""
    leaves = jax.tree.leaves_with_path(state)
    paths = (path for path, leaf in leaves if is_float(leaf) and has_failed(leaf))
    return next(map(jax.tree_util.keystr, paths), None)
