"""An estimate of the rounding error in a recursive learner's inverse matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from tdjax.numerics.precision import like, precise_jit

Scalar = Float[Array, ""]
Vector = Float[Array, " feature"]


class RoundingMonitor(NamedTuple):
    """A summary of the updates to a matrix S, of which the learner keeps only the inverse.

    A learner's state holds it in the field `load`. It has no effect on the weights. After its
    update, a learner calls the `after_` method for that kind of update.

    Attributes:
        squares: the sum of squares of each feature.
        peak: the largest factor by which cancellation in one update has magnified rounding errors.
        probed: pᵀS for a fixed probe vector p. An exact inverse would map it back to p.
        lost: the compensation term of Kahan's summation of `probed`.
    """

    squares: Vector
    peak: Scalar
    probed: Vector
    lost: Vector

    @classmethod
    def initial(cls, inverse: Float[Array, "feature feature"]) -> "RoundingMonitor":
        """The monitor of a diagonal matrix with this inverse."""
        scales = jnp.diagonal(inverse)
        zeros = jnp.zeros_like(scales)
        return cls(squares=zeros, peak=zeros[0], probed=_probe(scales) / scales, lost=zeros)

    def after_regression(self, features: Vector, divisor: Scalar) -> "RoundingMonitor":
        """The monitor after S += φφᵀ, as in `LSPE` and `FPKF`. `divisor` is 1 + φ·S⁻¹φ."""
        return self._record(features, divisor, (features, features))

    def after_lstd(
        self,
        features: Vector,
        difference: Vector,
        trace: Vector,
        divisor: Scalar,
        initial_scale: Float[ArrayLike, ""],
    ) -> "RoundingMonitor":
        """The monitor after S += z Δφᵀ, as in `LSTD`. `divisor` is 1 + Δφ·S⁻¹z."""
        # A divisor that is large only because the system is nearly singular for a step is harmless.
        limit = like(initial_scale, trace) * jnp.abs(features @ difference)
        return self._record(features, jnp.clip(divisor, -limit, limit), (trace, difference))

    def after_brm(
        self,
        features: Vector,
        difference: Vector,
        row: Vector,
        old_row: Vector,
        mass: Scalar,
        adding: Scalar,
        removing: Scalar,
    ) -> "RoundingMonitor":
        """The monitor after S += (D Dᵀ − D⁻ D⁻ᵀ)/y, given φ, Δφ, D, D⁻, y, a and b of `BRM`."""
        cancellation = jnp.maximum(1 / (mass * adding), (mass * removing) ** 2)
        # The two products nearly cancel, so their difference is recorded as D Δφᵀ + Δφ D⁻ᵀ.
        return self._record(features, cancellation, (row, difference), (difference, old_row))

    def _record(
        self, features: Vector, cancellation: Scalar, *added: tuple[Vector, Vector]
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
    def rounding(self, inverse: Float[Array, "feature feature"]) -> Scalar:
        """The larger of the relative error that the probe measures and the one to be expected."""
        probe = _probe(self.probed)
        residual, norm = (self.squares @ x**2 for x in (self.probed @ inverse - probe, probe))
        measured = jnp.sqrt(lax.stop_gradient(residual / jnp.where(norm > 0, norm, 1)))
        # A single probe can miss an error. Large features and ratios cause cancellation within an
        # update, and dependent features leave a direction in which the inverse stays large.
        magnification = jnp.maximum(self.peak, jnp.abs(jnp.diagonal(inverse)) @ self.squares)
        return jnp.fmax(measured, float(jnp.finfo(measured.dtype).eps) * magnification)


def _probe(vector: Vector) -> Vector:
    """p. It is irregular so that it lines up with no feature pattern. Saved states depend on it."""
    return like(np.cos(2.4 * np.arange(len(vector)) ** 2), vector)
