"""An estimate of the rounding error in a recursive learner's inverse matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tdjax.numerics.precision import precise_jit

Vector = Float[Array, " feature"]


class RoundingMonitor(NamedTuple):
    """A summary of the updates to a matrix S, of which the learner keeps only the inverse.

    A learner's state holds it in the field `load`. It has no effect on the weights.

    Attributes:
        squares: the sum of squares of each feature.
        peak: the largest factor by which cancellation in one update has magnified rounding errors.
        probed: pᵀS for a fixed probe vector p. An exact inverse would map it back to p.
        lost: the compensation term of Kahan's summation of `probed`.
    """

    squares: Vector
    peak: Float[Array, ""]
    probed: Vector
    lost: Vector

    @classmethod
    def initial(cls, inverse: Float[Array, "feature feature"]) -> "RoundingMonitor":
        """The monitor of a diagonal matrix with this inverse."""
        scales = jnp.diagonal(inverse)
        zeros = jnp.zeros_like(scales)
        return cls(squares=zeros, peak=zeros[0], probed=_probe(scales) / scales, lost=zeros)

    def record(
        self, features: Vector, cancellation: Float[Array, ""], *added: tuple[Vector, Vector]
    ) -> "RoundingMonitor":
        """The monitor after S += u vᵀ for each pair (u, v) in `added`."""
        change = sum(((column @ _probe(row)) * row for column, row in added), self.lost)
        probed = self.probed + change
        return RoundingMonitor(
            squares=self.squares + features**2,
            peak=jnp.maximum(self.peak, jnp.abs(cancellation)),
            probed=probed,
            lost=change - (probed - self.probed),
        )

    @precise_jit
    def rounding(self, inverse: Float[Array, "feature feature"]) -> Float[Array, ""]:
        """The larger of the relative error that the probe measures and the one to be expected."""
        probe = _probe(self.probed)
        residual, norm = (self.squares @ x**2 for x in (self.probed @ inverse - probe, probe))
        measured = jnp.sqrt(lax.stop_gradient(residual / jnp.where(norm > 0, norm, 1)))
        # A single probe can miss an error. Large features and ratios cause cancellation within an
        # update, and dependent features leave a direction in which the inverse stays large.
        magnification = jnp.maximum(self.peak, jnp.abs(jnp.diagonal(inverse)) @ self.squares)
        return jnp.fmax(measured, float(jnp.finfo(measured.dtype).eps) * magnification)


def _probe(like: Vector) -> Vector:
    """p. It is irregular so that it lines up with no feature pattern. Saved states depend on it."""
    return jnp.asarray(np.cos(2.4 * np.arange(len(like)) ** 2), like.dtype)
