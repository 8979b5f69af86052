"""How much of a recursive learner's inverse matrix is rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, " feature"]


class Load(NamedTuple):
    """A record of the updates to a matrix S, of which the learner keeps only the inverse.

    Attributes:
        squares: each feature's sum of squares.
        peak: the largest factor by which one update's cancellation has magnified rounding.
        probed: pᵀS for a fixed vector p. A true inverse takes it back to p.
        lost: what rounding has kept out of `probed` so far (Kahan's sum).
    """

    squares: Vector
    peak: Float[Array, ""]
    probed: Vector
    lost: Vector

    @classmethod
    def at_start(cls, inverse: Float[Array, "feature feature"]) -> "Load":
        scales = jnp.diagonal(inverse)
        zeros = jnp.zeros_like(scales)
        return cls(zeros, zeros[0], _probe(scales) / scales, zeros)

    def plus(
        self, features: Vector, cancelled: Float[Array, ""], *added: tuple[Vector, Vector]
    ) -> "Load":
        """After S += u vᵀ for each pair (u, v) that is `added`."""
        change = sum(((column @ _probe(row)) * row for column, row in added), self.lost)
        probed = self.probed + change
        peak = jnp.maximum(self.peak, jnp.abs(cancelled))
        return Load(self.squares + features**2, peak, probed, change - (probed - self.probed))

    def rounding(self, inverse: Float[Array, "feature feature"]) -> Float[Array, ""]:
        """The larger of the error that the probe shows and the error to be expected."""
        probe = _probe(self.probed)
        missed, whole = (self.squares @ x**2 for x in (self.probed @ inverse - probe, probe))
        shown = jnp.sqrt(lax.stop_gradient(missed / jnp.where(whole > 0, whole, 1)))
        # One probe can miss. Large features and ratios make single updates cancel, and dependent
        # features leave a direction in which the inverse stays large while the rest shrinks.
        magnified = jnp.maximum(self.peak, jnp.abs(jnp.diagonal(inverse)) @ self.squares)
        return jnp.fmax(shown, float(jnp.finfo(shown.dtype).eps) * magnified)


def _probe(like: Vector) -> Vector:
    """p: irregular, so that no pattern in the features hides from it. Saved states depend on it."""
    return jnp.asarray(np.cos(2.4 * np.arange(len(like)) ** 2), like.dtype)
