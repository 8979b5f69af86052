"""Which results of a function `vmap` would give a batch axis."""

from collections.abc import Callable, Sequence

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree


def batched_results(
    function: Callable[..., list[Array]], examples: Sequence[PyTree], batched: Sequence[bool]
) -> list[bool]:
    """JAX's own answer, which looks inside loops and branches as `Program.varies_over` does not."""
    found: list[bool] = []

    @custom_vmap
    def listen(marker: Array, results: list[Array]) -> Array:
        return marker

    @listen.def_vmap
    def _(size: int, are_batched: PyTree, marker: Array, results: list[Array]) -> PyTree:
        found[:] = are_batched[1]
        return marker, True

    def trial(*given: Array) -> Array:
        rows = (lax.broadcast(x, [2]) if each else x for x, each in zip(given, batched))
        places = 0, *(0 if each else None for each in batched)
        return jax.vmap(lambda x, *rest: listen(x, function(*rest)), places)(
            lax.iota(int, 2), *rows
        )

    jax.eval_shape(trial, *examples)
    return found
