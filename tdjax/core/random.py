"""Random numbers that depend on the seed and the step alone, however the work is split.

Each number is the Threefry hash of its position, keyed by (seed, use). Splitting keys would work
too, but every split is one more loop for XLA to compile.
"""

import enum
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray, PyTree, UInt32

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError
from tdjax.numerics.count import Count
from tdjax.numerics.keys import is_key
from tdjax.tracing.tracers import is_traced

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
    LEARNER = 7


def is_raw_key(value: object) -> bool:
    """Whether this looks like one or more keys from `jax.random.PRNGKey`: pairs of uint32."""
    return getattr(value, "dtype", None) == np.uint32 and getattr(value, "shape", ())[-1:] == (2,)


def refuse_keys(seeds: PyTree) -> None:
    """A sweep labels its runs by whole numbers, and must not read a key's two words as seeds."""
    for leaf in jax.tree.leaves(seeds):
        if is_key(leaf) or (is_raw_key(leaf) and (isinstance(leaf, jax.Array) or leaf.ndim > 1)):
            raise InputError(
                "seeds looks like a PRNG key, but a sweep numbers its seeds. Give a count, as in "
                "seeds=10, or whole numbers in a list or an int32 array, as in seeds=[42]."
            )


def check_seed(seed: object) -> int:
    if is_key(seed) or is_raw_key(seed):
        raise InputError("seed is a PRNG key, but must be a whole number here, as in seed=42.")
    is_scalar_array = getattr(seed, "shape", None) == ()
    return check_count("seed", np.asarray(seed).item() if is_scalar_array else seed, 0, 2**32 - 1)


def as_seed(seed: Seed) -> Array | np.ndarray:
    """One typed key, or one whole number as an array."""
    if is_raw_key(seed):
        seed = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    if not (is_key(seed) or is_traced(seed)):
        return np.array(check_seed(seed), np.uint32)
    if shape := jnp.shape(seed):
        raise InputError(
            f"seed must be one whole number or one key, but is a batch of shape {shape}. "
            "Use jax.vmap for several."
        )
    return seed  # pyright: ignore[reportReturnType]


def source(seed: Seed, use: Use) -> Source:
    """The two words that key the hash for this seed and use."""
    seed = as_seed(seed)
    if is_key(seed):
        return jax.random.bits(jax.random.fold_in(seed, int(use)), (2,), jnp.uint32)
    if not is_traced(seed):
        return jnp.asarray(np.array([seed, use], np.uint32))
    return jnp.stack([jnp.asarray(seed, jnp.uint32), jnp.uint32(int(use))])


def key_for(seed: Seed, use: Use) -> PRNGKeyArray:
    """A key for `jax.random`."""
    return jax.random.wrap_key_data(source(seed, use), impl="threefry2x32")


def uniforms(seed: Seed, use: Use, dtype: DTypeLike, *shapes: tuple[int, ...]) -> list[Array]:
    """An array of each shape, uniform on the open (0, 1). All dtypes agree up to rounding."""
    return _uniforms(source(seed, use), dtype, shapes)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _uniforms(words: Source, dtype: DTypeLike, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pairs = step_uniforms(words, Count.of(0), (int(ends[-1]) + 1) // 2, dtype)
    parts = jnp.split(jnp.concatenate(pairs), ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]


def simplex(draws: Float[Array, "*rows outcome"]) -> Float[Array, "*rows outcome"]:
    """Probabilities from uniforms, distributed as the gaps between uniform cut points."""
    gaps = -jnp.log(draws)  # Unlike a gap between two cut points, this is never 0.
    return gaps / gaps.sum(-1, keepdims=True)


@functools.partial(jax.jit, static_argnums=(2, 3))
def step_uniforms(
    words: Source, done: Count, steps: int, dtype: DTypeLike
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Two uniforms for each of the steps that follow `done`."""
    first, second = step_bits(words, done, steps)
    return _to_unit(first, dtype), _to_unit(second, dtype)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def step_uniform_rows(
    words: Source, done: Count, steps: int, width: int, dtype: DTypeLike
) -> Float[Array, "steps width"]:
    """`width` uniforms for each of the steps that follow `done`. Each pair has its own source."""
    sources = jnp.stack(step_bits(words, Count.of(0), (width + 1) // 2), 1)
    pairs = jax.vmap(lambda own: step_uniforms(own, done, steps, dtype))(sources)
    return jnp.stack(pairs, 1).reshape(-1, steps)[:width].T


@functools.partial(jax.jit, static_argnums=2)
def step_bits(words: Source, done: Count, steps: int) -> list[UInt32[Array, " steps"]]:
    counts = done.plus(jnp.arange(steps, dtype=jnp.uint32))
    return threefry2x32_p.bind(*(jnp.broadcast_to(word, (steps,)) for word in words), *counts)


def _to_unit(bits: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    kept = min(jnp.finfo(dtype).nmant, 32)
    return ((bits >> jnp.uint32(32 - kept)).astype(dtype) + 0.5) / 2.0**kept
