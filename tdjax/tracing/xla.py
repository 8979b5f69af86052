"""The work that is left to XLA: setting problems up, and reading estimates that need a solve."""

import functools
import math
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

from tdjax.numerics.flags import platform
from tdjax.tracing.program import Program

Result = TypeVar("Result")

# Fewer operations than this run unoptimised in less time than optimising them takes.
WORTH_OPTIMISING = 5e7
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"}
_lapack_turn = threading.Lock()


def quick_jit(function: Callable[..., Result], work: float = math.inf) -> jax.stages.Wrapped:
    """An outermost `jax.jit` for `work` operations, which take longer to compile than to run."""
    options = _quick_options(int(work > WORTH_OPTIMISING)) if platform() == "cpu" else None
    return jax.jit(function, compiler_options=options)


@functools.cache
def _quick_options(level: int) -> dict[str, bool | int]:
    """The options that shorten compiling, as far as this version of XLA knows them."""
    wanted = {
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
    }
    while wanted:
        try:
            jax.jit(lambda: (), compiler_options=wanted).lower().compile()
            break
        except jax.errors.JaxRuntimeError:
            wanted.popitem()
    return wanted


def taking_turns(compiled: Callable[..., Result], program: Program) -> Callable[..., Result]:
    """Two batched LAPACK calls at once can deadlock jaxlib's thread pool, so they take turns."""
    if not (platform() == "cpu" and program.primitives() & _LAPACK):
        return compiled

    def in_turn(*arguments: object) -> Result:
        with _lapack_turn:
            return jax.block_until_ready(compiled(*arguments))

    return in_turn
