"""Ways to cut off-policy traces, for a learner's `trace_cut`.

The trace decays by γλρ. A cut puts something smaller in the place of λρ, which is the same as a λ
that depends on the action. The error keeps its whole ratio, so with one-hot features the fixed
point is still the target's value.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.precision import like

__all__ = ["ABTD", "TraceCut", "TreeBackup", "VTrace"]


class TraceCut(eqx.Module):
    """Subclass it for a rule of your own. `target_prob` is π(a|s), given only if it is needed."""

    needs_target_prob: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, lam: Array, rho: Array, target_prob: Array) -> Float[Array, "..."]:
        """What stands in the place of λρ."""


class VTrace(TraceCut):
    """λ·min(ρ, 1): the trace of V-trace (Espeholt et al. 2018) and of Retrace."""

    def __call__(self, lam: Array, rho: Array, target_prob: Array) -> Float[Array, "..."]:
        return lam * jnp.minimum(rho, 1)


class TreeBackup(TraceCut):
    """λπ (Precup, Sutton & Singh 2000)."""

    needs_target_prob: ClassVar[bool] = True

    def __call__(self, lam: Array, rho: Array, target_prob: Array) -> Float[Array, "..."]:
        return lam * target_prob


class ABTD(TraceCut):
    """π·min(ψ, 1/max(π, μ)), with the learner's `lam` as ζ (Mahmood, Yu & Sutton 2017).

        ψ = 2ζψ₀ + max(0, 2ζ − 1)(ψ_max − 2ψ₀)

    Over the problem's states and actions, ψ₀ is 1 over the largest max(π, μ), and ψ_max is 1 over
    the smallest.
    """

    needs_target_prob: ClassVar[bool] = True
    psi_zero: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)
    psi_max: Float[ArrayLike, ""] = eqx.field(converter=as_leaf)

    def __check_init__(self) -> None:
        check_range("psi_zero", self.psi_zero, 0, above=True)
        check_range("psi_max − psi_zero", self.psi_max - self.psi_zero, 0)  # pyright: ignore[reportOperatorIssue]

    def __call__(self, lam: Array, rho: Array, target_prob: Array) -> Float[Array, "..."]:
        low, high = like(self.psi_zero, lam), like(self.psi_max, lam)
        psi = 2 * lam * low + jnp.maximum(0, 2 * lam - 1) * (high - 2 * low)
        return jnp.minimum(psi * target_prob, jnp.minimum(rho, 1))
