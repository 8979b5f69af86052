"""Telling concrete values from those that JAX is tracing."""

import sys
from typing import Any


def is_traced(tree: Any) -> bool:
    if "jax" not in sys.modules:  # Then nothing can be traced, and a check need not load it.
        return False
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def is_tracing(*arguments: Any) -> bool:
    """Whether a result will be traced. Inside `jit` it is, even if every argument is concrete."""
    import jax

    return is_traced((arguments, jax.device_put(False)))
