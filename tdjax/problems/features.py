"""Feature maps. Each takes inputs with any leading axes, and returns `size` features for each.

>>> import tdjax as td
>>> print(td.features.Polynomial(inputs=2, degree=2)([2, 3]))
[1. 2. 3. 4. 6. 9.]
"""

import abc
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from tdjax.core import random
from tdjax.core.checks import check_count, check_range, is_traced
from tdjax.core.errors import InputError
from tdjax.core.precision import float_dtype, full_precision, like
from tdjax.core.random import Seed, Use
from tdjax.core.sparse import Sparse

__all__ = [
    "Concatenate",
    "FeatureMap",
    "OneHot",
    "Polynomial",
    "RadialBasis",
    "RandomFourier",
    "StateAction",
    "Tiles",
]

Features = Float[Array, "*batch feature"]


class FeatureMap(eqx.Module):
    """A function from observations to `size` features."""

    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def __call__(self, x: Any) -> Features: ...

    def redraw(self, seed: Seed) -> "FeatureMap":
        """The same map with whatever is random in it drawn anew."""
        return self


class IndexMap(FeatureMap):
    """A map whose features are 1 at a few indices and 0 elsewhere."""

    @abc.abstractmethod
    def indices(self, x: Any) -> Int[Array, "*batch active"]: ...

    def sparse(self, x: Any) -> Sparse:
        """The features as indices, which take no room however many there are."""
        return Sparse(self.indices(x), self.size)

    def __call__(self, x: Any) -> Features:
        return self.sparse(x).dense(float_dtype(x))


class OneHot(IndexMap):
    """One feature for each of the states 0 … size − 1."""

    size: int = eqx.field(static=True, converter=lambda size: check_count("size", size))

    def indices(self, x: Any) -> Int[Array, "*batch 1"]:
        check_range("state", x, 0, self.size - 1)
        if not is_traced(x) and np.any(np.asarray(x) % 1):
            raise InputError("OneHot takes whole numbers. Use Tiles for continuous values.")
        return jnp.asarray(x).astype(jnp.int32)[..., None]


class Tiles(IndexMap):
    """Tile coding on the box from `low` to `high`; a point outside counts as on its edge.

    One tiling has `counts` tiles along each axis. Several are shifted against each other by odd
    multiples of 1/`tilings` of a tile, and each has one more tile along each axis.
    """

    low: Float[Array, " input"]
    high: Float[Array, " input"]
    counts: tuple[int, ...] = eqx.field(static=True)
    tilings: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, low: Any, high: Any, counts: int | Sequence[int], tilings: int = 1) -> None:
        self.low, self.high, self.counts = _box(low, high, counts)
        self.tilings = check_count("tilings", tilings)
        self.size = self.tilings * math.prod(count + (tilings > 1) for count in self.counts)

    def indices(self, x: Any) -> Int[Array, "*batch tiling"]:
        counts, tiling = np.array(self.counts, np.int32), np.arange(self.tilings, dtype=np.int32)
        shape = counts + (self.tilings > 1)
        unit = jnp.clip(_in_box(x, self.low, self.high), 0, 1)
        shifts = np.outer(tiling, 2 * np.arange(len(counts)) + 1) % self.tilings / self.tilings
        cells = (unit * like(counts, unit))[..., None, :] + like(shifts, unit)
        cells = jnp.minimum(cells.astype(jnp.int32), shape - 1)
        strides = np.append(np.cumprod(shape[::-1])[::-1], 1).astype(np.int32)
        return (cells * strides[1:]).sum(-1, dtype=jnp.int32) + tiling * strides[0]


class RadialBasis(FeatureMap):
    """Gaussian bumps on a grid of `counts` centres from `low` to `high`.

    Their standard deviation is `width` times the distance between neighbouring centres.
    """

    low: Float[Array, " input"]
    high: Float[Array, " input"]
    width: Float[ArrayLike, ""]
    counts: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, low: Any, high: Any, counts: int | Sequence[int], width: Any = 1.0) -> None:
        self.low, self.high, self.counts = _box(low, high, counts, least=2)
        check_range("width", width, 0, above=True)
        self.width, self.size = width * 1.0, math.prod(self.counts)

    def __call__(self, x: Any) -> Features:
        unit = _in_box(x, self.low, self.high)
        features = jnp.ones_like(unit[..., :1])
        for axis, count in enumerate(self.counts):  # A bump is a product over the axes.
            gaps = unit[..., axis, None] * (count - 1) - jnp.arange(count, dtype=unit.dtype)
            features = _outer(features, jnp.exp(-0.5 * (gaps / like(self.width, gaps)) ** 2))
        return features


class RandomFourier(FeatureMap):
    """Random features whose products approximate the kernel exp(−coefficient·‖x − y‖²)."""

    frequencies: Float[Array, "input feature"]
    phases: Float[Array, " feature"]
    coefficient: Float[ArrayLike, ""]
    size: int = eqx.field(static=True)

    def __init__(self, inputs: int, size: int, coefficient: Any = 1.0, seed: Seed = 0) -> None:
        check_range("coefficient", coefficient, 0, above=True)
        self.size, self.coefficient = check_count("size", size), coefficient * 1.0
        shapes = [(check_count("inputs", inputs), self.size), (self.size,)]
        quantiles, phases = random.uniforms(seed, Use.FEATURES, float_dtype(), *shapes)
        self.frequencies = 2 * jnp.sqrt(coefficient) * jax.lax.erf_inv(2 * quantiles - 1)
        self.phases = 2 * np.pi * phases

    def __call__(self, x: Any) -> Features:
        x = _points(x, len(self.frequencies))
        with full_precision():
            angles = x @ like(self.frequencies, x) + like(self.phases, x)
        return math.sqrt(2 / self.size) * jnp.cos(angles)

    def redraw(self, seed: Seed) -> "RandomFourier":
        return RandomFourier(len(self.frequencies), self.size, self.coefficient, seed)


class Polynomial(FeatureMap):
    """Every product of the inputs up to `degree`, in order of degree, starting with 1."""

    inputs: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, inputs: int, degree: int) -> None:
        self.inputs, self.degree = check_count("inputs", inputs), check_count("degree", degree, 0)
        self.size = math.comb(self.inputs + self.degree, self.degree)

    def __call__(self, x: Any) -> Features:
        x = _points(x, self.inputs)
        padded = jnp.concatenate([jnp.ones_like(x[..., :1]), x], -1)
        terms = itertools.combinations_with_replacement(range(self.inputs + 1), self.degree)
        return padded[..., np.array(list(terms), np.int32)].prod(-1)


class Concatenate(FeatureMap):
    """Several maps of the same input, side by side."""

    maps: tuple[FeatureMap, ...]
    size: int = eqx.field(static=True)

    def __init__(self, *maps: FeatureMap) -> None:
        self.maps, self.size = maps, sum(each.size for each in maps)

    def __call__(self, x: Any) -> Features:
        return jnp.concatenate([each(x) for each in self.maps], -1)

    def redraw(self, seed: Seed) -> "Concatenate":
        keys = jax.random.split(random.key_for(seed, Use.FEATURES), len(self.maps))
        return Concatenate(*(each.redraw(key) for each, key in zip(self.maps, keys)))


class StateAction(eqx.Module):
    """φ(x) ⊗ onehot(action): the state's features in the block of that action, zeros elsewhere."""

    feature_map: FeatureMap
    num_actions: int = eqx.field(static=True, converter=lambda n: check_count("num_actions", n))

    @property
    def size(self) -> int:
        return self.num_actions * self.feature_map.size

    def __call__(self, x: Any, action: Int[ArrayLike, "*batch"]) -> Features:
        return in_block(self.feature_map(x), action, self.num_actions)


def in_block(features: Features, action: Int[ArrayLike, "*batch"], actions: int) -> Features:
    check_range("action", action, 0, actions - 1)
    return _outer(jax.nn.one_hot(action, actions, dtype=features.dtype), features)


def _outer(first: Array, second: Array) -> Array:
    product = first[..., :, None] * second[..., None, :]
    return product.reshape(*product.shape[:-2], first.shape[-1] * second.shape[-1])


def _points(x: Any, inputs: int) -> Float[Array, "*batch input"]:
    x = jnp.asarray(x, float_dtype(x))
    if x.shape[-1:] != (inputs,):
        raise InputError(
            f"This feature map takes {inputs} input(s) on the last axis, not the shape {x.shape}."
            + " Add that axis with x[..., None]." * (inputs == 1)
        )
    return x


def _in_box(x: Any, low: Array, high: Array) -> Float[Array, "*batch input"]:
    x = _points(x, len(low))
    return (x - like(low, x)) / like(high - low, x)


def _box(low: Any, high: Any, counts: Any, least: int = 1) -> tuple[Array, Array, tuple[int, ...]]:
    try:
        shape = np.broadcast_shapes(np.shape(low), np.shape(high), np.shape(counts), (1,))
    except ValueError:
        raise InputError("low, high and counts must each have one entry for every input.") from None
    low, high = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in (low, high))
    check_range("high − low", high - low, 0, above=True)
    counts = np.broadcast_to(counts, shape).tolist()
    return low, high, tuple(check_count("counts", count, least) for count in counts)
