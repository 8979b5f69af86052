"""Every experimental switch of XLA's CPU compiler that tdjax uses, and nothing else.

Each is probed, and what needs one has a fallback: a new JAX may cost speed, never a result.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from tdjax.core.jaxprs import Program
from tdjax.core.lanes import POINTWISE

_ALWAYS = (
    ("xla_cpu_use_fusion_emitters", False),
    # The engine compiles several programs at once, so splitting each one only adds work.
    ("xla_cpu_parallel_codegen_split_count", 1),
)
_FOR_LOOPS = (
    *_ALWAYS,
    ("xla_cpu_prefer_vector_width", 512),
    # The highest level unrolls loops over 32 lanes, and then fails to vectorise them.
    ("xla_backend_optimization_level", 2),
    # The fusions of this library cannot be emitted inside one native loop.
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)
# Fewer operations than this run unoptimised in less time than optimising them takes.
_WORTH_OPTIMISING = 5e7

# Sorts, scatters, library products and custom calls need XLA's runtime, so they are not here.
_EMITTED_INLINE = POINTWISE | frozenset(
    """argmax argmin bitcast_convert_type broadcast_in_dim closed_call concatenate cond cummax
    cummin cumprod cumsum custom_jvp_call custom_vjp_call dynamic_slice dynamic_update_slice erf_inv
    gather iota jit le_to lt_to nextafter pad random_bits random_fold_in random_seed random_split
    random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    remat2 reshape rev scan slice split squeeze stack threefry2x32 tile transpose unstack while
    xla_metadata_value""".split()  # noqa: SIM905
)
# Past this much work in one product, the library's kernels beat a native loop without lanes.
LARGEST_INLINE_PRODUCT = 32 * 32


class NotNative(Exception):
    """A function holds an operation that cannot be part of one native loop."""


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def jit(function: Callable[..., Any], **arguments: Any) -> Any:
    """`jax.jit` for a function that calls `one_loop`. It must be the outermost `jit`."""
    return jax.jit(function, compiler_options=_accepted(_FOR_LOOPS), **arguments)


def quick_jit(function: Callable[..., Any], work: float = math.inf, **arguments: Any) -> Any:
    """An outermost `jax.jit` for `work` operations, which take longer to compile than to run."""
    level = ("xla_backend_optimization_level", int(work > _WORTH_OPTIMISING))
    options = _accepted((*_ALWAYS, level)) if on_cpu() else None
    return jax.jit(function, compiler_options=options, **arguments)


def one_loop(function: Callable[[], Any]) -> Any:
    """Call `function` as one piece of native code, rather than a dispatch for each operation."""
    program = Program(function)
    unfit = program.primitives() - _EMITTED_INLINE
    if unfit:
        raise NotNative(f"it uses {', '.join(sorted(unfit))}")
    if not _marks_work():
        return program()
    # XLA aborts the process if the marked call ignores an argument, which its own simplifications
    # can bring about. Handing them all to an inner call uses every one.
    return _mark(lambda: _mark(program), xla_cpu_small_call="true")


def hold(value: Array) -> Array:
    """Keep `value` in memory, so that XLA does not compute it anew in each loop that reads it.

    Fused into such a loop, a long expression keeps LLVM from vectorising it.
    """
    return _mark(lambda: value) if _marks_work() else value


def _mark(function: Callable[[], Any], **attributes: str) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(jax.jit(lambda: function())(), inlineable="false", **attributes)


@functools.cache
def _accepted(wanted: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
        except Exception:
            return False
        return True

    if accepted(dict(wanted)):
        return dict(wanted)
    return {name: value for name, value in wanted if accepted({name: value})}


@functools.cache
def _marks_work() -> bool:
    def probe(matrix: Array) -> Array:
        def double(_: int, x: Array) -> Array:
            return _mark(lambda: x.sum(0)) + jnp.zeros_like(x)

        return _mark(lambda: lax.fori_loop(0, 3, double, matrix), xla_cpu_small_call="true")

    try:
        matrix = np.ones((2, 64), np.float32)
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            return bool(np.all(np.asarray(jit(probe)(matrix)) == 8))
    except Exception:
        return False
