"""Random numbers that depend on the seed and the step alone, however the work is split."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray, UInt32

from tdjax.core.checks import check_count, check_range, is_traced
from tdjax.core.count import Count

Seed = ArrayLike | PRNGKeyArray


class Use(enum.IntEnum):
    """The independent sources that one seed gives."""

    PROBLEM = 0
    START = 1
    STEPS = 2
    RESTARTS = 3
    WEIGHTS = 4
    FEATURES = 5


def key_for(seed: Any, use: Use) -> PRNGKeyArray:
    if not jnp.issubdtype(getattr(seed, "dtype", int), jax.dtypes.prng_key):
        if not is_traced(seed):
            seed = check_seed(seed)
        seed = jax.random.key(jnp.uint32(seed), impl="threefry2x32")
    return jax.random.fold_in(seed, int(use))


def check_seed(seed: Any) -> int:
    seed = check_count("seed", seed.item() if getattr(seed, "shape", None) == () else seed, 0)
    check_range("seed", seed, 0, 2**32 - 1)
    return seed


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), and equal to rounding in float32 and float64."""
    return _to_unit(jax.random.bits(key, shape, jnp.uint32), dtype)


def simplex(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Rows of probabilities, distributed as the gaps between uniform cut points of [0, 1]."""
    gaps = -jnp.log(uniform(key, shape, dtype))  # Never 0, as two equal cut points would give.
    return gaps / gaps.sum(-1, keepdims=True)


def step_key(seed: Any, use: Use) -> UInt32[Array, " 2"]:
    return jax.random.bits(key_for(seed, use), (2,), jnp.uint32)


def step_uniforms(
    key: UInt32[Array, " 2"], done: Count, steps: int, dtype: DTypeLike
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Two uniforms for each of the steps that follow `done`."""
    counts = done.plus(jnp.arange(steps, dtype=jnp.uint32))
    words = [jnp.broadcast_to(word, (steps,)) for word in key]
    first, second = threefry2x32_p.bind(*words, *counts)
    return _to_unit(first, dtype), _to_unit(second, dtype)


def _to_unit(bits: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    kept = min(jnp.finfo(dtype).nmant, 32)
    return ((bits >> jnp.uint32(32 - kept)).astype(dtype) + 0.5) / 2.0**kept
