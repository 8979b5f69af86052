"""Primitives that need no rule of their own, as JAX can express them in others.

Each function takes a primitive's operands and parameters. It raises `Unsupported` for a size at
which XLA's own code is faster.
"""

from collections.abc import Callable
from typing import Any

from tdjax.codegen.rewrites import arrays, distributions, keys, linear_algebra, sorting

REWRITES: dict[str, Callable[..., Any]] = {
    **arrays.REWRITES,
    **keys.REWRITES,
    **distributions.REWRITES,
    **linear_algebra.REWRITES,
    **sorting.REWRITES,
}
