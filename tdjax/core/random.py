"""Random numbers that depend on the seed and the step alone, however the work is split.

Each is the Threefry hash of its position, keyed by (seed, use). Deriving keys from keys would do
as well, but every derivation is one more loop for XLA to compile.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray, UInt32

from tdjax.core.checks import check_count, check_range, is_traced
from tdjax.core.count import Count
from tdjax.core.jaxprs import is_key

Seed = ArrayLike | PRNGKeyArray
Source = UInt32[Array, " 2"]


class Use(enum.IntEnum):
    """The independent sources that one seed gives."""

    PROBLEM = 1
    START = 2
    STEPS = 3
    RESTARTS = 4
    WEIGHTS = 5
    FEATURES = 6


def check_seed(seed: Any) -> int:
    seed = check_count("seed", seed.item() if getattr(seed, "shape", None) == () else seed, 0)
    check_range("seed", seed, 0, 2**32 - 1)
    return seed


def as_seed(seed: Any) -> Any:
    """A key or a traced seed as it is; any other, checked, as an array."""
    return seed if is_key(seed) or is_traced(seed) else np.array(check_seed(seed), np.uint32)


def source(seed: Any, use: Use) -> Source:
    if is_key(seed):
        return jax.random.bits(jax.random.fold_in(seed, int(use)), (2,), jnp.uint32)
    return jnp.stack([jnp.asarray(as_seed(seed), jnp.uint32), jnp.uint32(int(use))])


def key_for(seed: Any, use: Use) -> PRNGKeyArray:
    """A key for `jax.random`."""
    return jax.random.wrap_key_data(source(seed, use), impl="threefry2x32")


def uniforms(seed: Any, use: Use, dtype: DTypeLike, *shapes: tuple[int, ...]) -> list[Array]:
    """An array for each shape: uniform on the open (0, 1), and equal to rounding in any dtype."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pairs = step_uniforms(source(seed, use), Count.of(0), (int(ends[-1]) + 1) // 2, dtype)
    parts = jnp.split(jnp.concatenate(pairs), ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]


def simplex(draws: Float[Array, "*rows outcome"]) -> Float[Array, "*rows outcome"]:
    """Probabilities from uniforms, distributed as the gaps between uniform cut points."""
    gaps = -jnp.log(draws)  # Never 0, as two equal cut points would give.
    return gaps / gaps.sum(-1, keepdims=True)


def step_uniforms(
    words: Source, done: Count, steps: int, dtype: DTypeLike
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Two uniforms for each of the steps that follow `done`."""
    first, second = step_bits(words, done, steps)
    return _to_unit(first, dtype), _to_unit(second, dtype)


def step_bits(words: Source, done: Count, steps: int) -> list[UInt32[Array, " steps"]]:
    counts = done.plus(jnp.arange(steps, dtype=jnp.uint32))
    return threefry2x32_p.bind(*(jnp.broadcast_to(word, (steps,)) for word in words), *counts)


def _to_unit(bits: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    kept = min(jnp.finfo(dtype).nmant, 32)
    return ((bits >> jnp.uint32(32 - kept)).astype(dtype) + 0.5) / 2.0**kept
