"""The moments of the return of a finite MDP, exact and approximated by linear features."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core.errors import InputError
from tdjax.learners.moments import Columns, SolvedMoments, column_indices, standardised
from tdjax.mdp import exact
from tdjax.mdp.chains import TransitionMatrix
from tdjax.mdp.model import Model
from tdjax.numerics.linear import ridge_limit
from tdjax.numerics.precision import full_precision, like, precise_jit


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
        # A terminal state has no return, so its variance of 0 needs no warning.
        terminal = (self.raw == 0).all(0)
        variance = jnp.where(terminal, jnp.nan, self.variance)
        return standardised(self.central[order - 1], variance, order)


def bellman_terms(
    mdp: Model, rewards: Float[Array, "state #action #state"], order: int
) -> tuple[Float[Array, " state"], list[TransitionMatrix]]:
    """E[rᵏ], and for j = 1 … k the matrix that takes Mⱼ′ to E[C(k, j) rᵏ⁻ʲ γʲ Mⱼ′]."""
    steps = exact.step_probabilities(mdp, mdp.target)
    onward = jnp.where(mdp.terminal[None, None], 0, steps)
    return (steps * rewards**order).sum((1, 2)), [
        math.comb(order, j) * mdp.discount**j * (onward * rewards ** (order - j)).sum(1)
        for j in range(1, order + 1)
    ]


@precise_jit
def _rewards_of_order(mdp: Model, rewards: Array, below: list[Array]) -> Float[Array, " state"]:
    """The rewards whose value function is the next moment after those `below`."""
    reward_term, (*lower, _) = bellman_terms(mdp, rewards, len(below) + 1)
    return reward_term + sum(map(jnp.matmul, lower, below))


def _raw_moments(
    mdp: Model, rewards: Array, order: int, *known: Array
) -> Float[Array, "order state"]:
    moves, found = exact.chain(mdp)[0], list(known)
    for k in range(len(known) + 1, order + 1):
        found.append(moves.discounted_sum(mdp.discount**k, _rewards_of_order(mdp, rewards, found)))
    return jnp.stack(found)


@functools.partial(jax.jit, static_argnums=1)
def moments(mdp: Model, order: int) -> Moments:
    exact.check_return_is_defined(mdp)
    with full_precision():
        raw = _raw_moments(mdp, mdp.rewards, order)
        # G − J is the discounted sum of the TD errors. Taking its moments directly avoids the
        # cancellation in M − J².
        errors = mdp.rewards + mdp.discount * raw[0][None, None] - raw[0][:, None, None]
        return Moments(raw, _raw_moments(mdp, errors, order, jnp.zeros_like(raw[0])))


def fit_moments(
    mdp: Model, lam: ArrayLike | None, order: int, value_columns: Columns, moment_columns: Columns
) -> tuple[SolvedMoments, Bool[Array, ""]]:
    """The limit of LSTD(λ) for each order in turn, or without `lam` the moments' projection."""
    exact.check_return_is_defined(mdp)
    columns = [column_indices(each, mdp.num_features) for each in (value_columns, moment_columns)]
    bases = [exact.visited_basis(mdp, each) for each in columns]
    moves, fitted, weights, matrices, reports = exact.chain(mdp)[0], [], [], [], []
    for k in range(1, order + 1):
        basis, chosen = bases[k > 1], columns[k > 1]
        if lam is None:
            matrix = basis.coordinates @ basis.values
            vector = basis.coordinates @ moments(mdp, order).raw[k - 1]
        else:
            rewards = _rewards_of_order(mdp, mdp.rewards, fitted)
            matrix, vector = exact.td_system(moves, mdp.discount**k, lam, rewards, basis)
        solution, doubtful = basis.solve(matrix, vector)
        fitted.append(basis.values @ solution)
        zeros = jnp.zeros(mdp.num_features, vector.dtype)
        weights.append(zeros.at[chosen].set(basis.weights @ solution))
        # The estimate describes the system as a learner meets it, in the features themselves.
        features = basis.coordinates @ like(mdp.features[:, chosen], vector)
        matrices.append(features.T @ matrix @ features)
        condition = ridge_limit(matrices[-1], features.T @ vector).condition
        reports.append(
            (basis.used.sum(dtype=jnp.int32), condition, doubtful & ~basis.doubtful, doubtful)
        )
    ranks, conditions, unsolved, doubts = map(jnp.stack, zip(*reports))
    estimate = SolvedMoments(
        weights=weights[0],
        moment_weights=weights[1],
        higher_weights=tuple(weights[2:]),
        rank=ranks.min(),
        condition=conditions.max(),
        unsolved=unsolved.any(),
        _matrix=matrices[1],
        _columns=jnp.asarray(columns[1]),
    )
    return estimate, doubts.any()
