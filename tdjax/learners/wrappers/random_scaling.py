"""Intervals for an average of iterates, by random scaling (Lee, Liao, Seo & Shin 2022).

With mₖ the average after k of n steps, V = Σ k² (mₖ − mₙ)(mₖ − mₙ)ᵀ / n². The error of mₙ, divided
by √(V/n), tends to a distribution that depends on nothing about the problem.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tdjax.numerics.sums import KahanSum


class ScalingSums(NamedTuple):
    """The sums that give V. They are centred, since raw sums would cancel to nothing in float32.

    Attributes:
        lag: Σ k² (mₖ − mₙ).
        scatter: Σ k² (mₖ − c)(mₖ − c)ᵀ, where c is the mean of the mₖ with the weights k².
    """

    lag: Float[Array, " parameter"]
    scatter: KahanSum

    @classmethod
    def zero(cls, parameters: Float[Array, " parameter"]) -> "ScalingSums":
        zeros = jnp.zeros_like(parameters)
        return cls(lag=zeros, scatter=KahanSum.of(jnp.outer(zeros, zeros)))

    def after(self, change: Float[Array, " parameter"], n: Float[Array, ""]) -> "ScalingSums":
        """Welford's update, for an average that has moved by `change` at its step n."""
        earlier = _sum_of_squares(n - 1)
        lag = self.lag - earlier * change
        gap = lag * (1 / jnp.maximum(earlier, 1))
        weight = n**2 * (earlier / _sum_of_squares(n))
        return ScalingSums(lag=lag, scatter=self.scatter.plus(jnp.outer(weight * gap, gap)))

    def matrix(self, n: Float[Array, ""]) -> Float[Array, "parameter parameter"]:
        """V/n."""
        gap = self.lag / _sum_of_squares(n)
        return self.scatter.total / n**3 + (_sum_of_squares(n) / n**3) * jnp.outer(gap, gap)


def _sum_of_squares(n: Float[Array, ""]) -> Float[Array, ""]:
    return n * (n + 1) * (2 * n + 1) / 6


@functools.cache
def critical_value(level: float) -> float:
    """The κ that |Z|/√Q stays below with probability `level`, to three decimals.

    Z is normal, and Q is the integral of a squared Brownian bridge, whose Laplace transform is
    E exp(−x²Q/2) = √(x / sinh x). Craig's formula for the normal tail then gives P(|Z|/√Q > κ) as
    the mean of that transform at x = κ / sin t, over t from 0 to π/2.
    """
    sines = np.sin((np.arange(4000) + 0.5) * np.pi / 8000)
    low, high = 0.0, 100.0
    while high - low > 1e-7:
        middle = (low + high) / 2
        x = np.minimum(middle / sines, 700)
        is_short = np.sqrt(x / np.sinh(x)).mean() > 1 - level
        low, high = (middle, high) if is_short else (low, middle)
    return round(high, 3)
