"""The moments of the return of a finite MDP: exact, and as linear features can hold them."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.errors import InputError
from tdjax.core.moments import System, standardised
from tdjax.core.precision import full_precision, like
from tdjax.problems import exact

if TYPE_CHECKING:
    from tdjax.problems.finite import FiniteMDP


class Moments(NamedTuple):
    """Row k − 1 holds E[Gᵏ] in `raw`, and E[(G − J)ᵏ] in `central`."""

    raw: Float[Array, "order state"]
    central: Float[Array, "order state"]

    @property
    def mean(self) -> Float[Array, " state"]:
        return self.raw[0]

    @property
    def variance(self) -> Float[Array, " state"]:
        return self.central[1]

    @property
    def skewness(self) -> Float[Array, " state"]:
        return self._standardised(3)

    @property
    def kurtosis(self) -> Float[Array, " state"]:
        return self._standardised(4)

    def _standardised(self, order: int) -> Float[Array, " state"]:
        if len(self.central) < order:
            raise InputError(f"These moments stop at order {len(self.central)}. Ask for {order}.")
        # A terminal state has no return at all, which needs no warning.
        over = (self.raw == 0).all(0)
        variance = jnp.where(over, jnp.nan, self.variance)
        return standardised(self.central[order - 1], variance, order)


def _terms(mdp: "FiniteMDP", rewards: Array, order: int) -> tuple[Array, list[Array]]:
    """E[rᵏ], and for j = 1 … k the matrix that takes Mⱼ′ to E[C(k, j) rᵏ⁻ʲ γʲ Mⱼ′]."""
    flow = exact.flow(mdp, mdp.target)
    onward = jnp.where(mdp.terminal, 0, flow)
    return (flow * rewards**order).sum((1, 2)), [
        math.comb(order, j) * mdp.discount**j * (onward * rewards ** (order - j)).sum(1)
        for j in range(1, order + 1)
    ]


def _raw(mdp: "FiniteMDP", rewards: Array, order: int) -> Float[Array, "order state"]:
    found: list[Array] = []
    for k in range(1, order + 1):
        own, (*lower, moves) = _terms(mdp, rewards, k)
        found.append(exact.discounted_sum(moves, 1, own + sum(map(jnp.matmul, lower, found))))
    return jnp.stack(found)


@functools.partial(jax.jit, static_argnums=1)
def moments(mdp: "FiniteMDP", order: int) -> Moments:
    exact.check_ends(mdp)
    with full_precision():
        raw = _raw(mdp, mdp.rewards, order)
        # G − J is itself a return, of TD errors. Its moments need no M − J², so nothing cancels.
        errors = mdp.rewards + mdp.discount * raw[0] - raw[0][:, None, None]
        return Moments(raw, _raw(mdp, errors, order))


@functools.partial(jax.jit, static_argnums=2)
def td_systems(mdp: "FiniteMDP", lam: ArrayLike, order: int) -> list[System]:
    """The expected sums of LSTD(λ) for each order, per step."""
    exact.check_ends(mdp)
    features, systems = mdp.features, []
    with full_precision():
        weighted = exact.stationary(mdp)[:, None] * features
        for k in range(1, order + 1):
            own, (*lower, moves) = _terms(mdp, mdp.rewards, k)
            traces = exact.discounted_sum(moves.T, like(lam, moves), weighted)
            below = tuple((each @ features).T @ traces for each in lower)
            systems.append(System((features - moves @ features).T @ traces, own @ traces, below))
    return systems


def projection_systems(mdp: "FiniteMDP", order: int) -> list[System]:
    with full_precision():
        weighted = exact.stationary(mdp)[:, None] * mdp.features
        return [
            System(mdp.features.T @ weighted, raw @ weighted) for raw in moments(mdp, order).raw
        ]
