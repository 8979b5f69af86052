"""What can be computed exactly from the tables of a finite MDP."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import is_traced
from tdjax.core.errors import InputError
from tdjax.core.linear import least_norm
from tdjax.core.precision import full_precision, like, precise_jit

if TYPE_CHECKING:
    from tdjax.problems.finite import FiniteMDP


def flow(mdp: "FiniteMDP", policy: Array) -> Float[Array, "state action state"]:
    """The chance of each action and next state, with none out of a terminal state."""
    return jnp.where(mdp.terminal[:, None, None], 0, policy[..., None] * mdp.transitions)


def chain(mdp: "FiniteMDP") -> tuple[Float[Array, "state state"], Float[Array, " state"]]:
    """P and R of the target policy. P has nothing into or out of a terminal state."""
    moves = flow(mdp, mdp.target)
    return jnp.where(mdp.terminal, 0, moves.sum(1)), (moves * mdp.rewards).sum((1, 2))


def discounted_sum(moves: Float[Array, "state state"], decay: ArrayLike, terms: Array) -> Array:
    """(I − decay·P)⁻¹ terms."""
    return jnp.linalg.solve(jnp.eye(len(moves), dtype=moves.dtype) - decay * moves, terms)


def check_ends(mdp: "FiniteMDP") -> None:
    if mdp.endless_state is not None:
        raise InputError(
            f"The discount is 1, but from state {mdp.endless_state} the target policy never "
            "terminates, so its return is not defined. Use a discount below 1, or give it a way "
            "to a terminal state."
        )


@precise_jit
def values(mdp: "FiniteMDP") -> Float[Array, " state"]:
    check_ends(mdp)
    moves, rewards = chain(mdp)
    return discounted_sum(moves, mdp.discount, rewards)


def restarting(mdp: "FiniteMDP", policy: Array) -> Float[Array, "state state"]:
    """The chain that a run follows: a move into a terminal state leads to a new start."""
    moves = flow(mdp, policy).sum(1)
    ending = jnp.where(mdp.terminal, 1, jnp.where(mdp.terminal, moves, 0).sum(1))
    return jnp.where(mdp.terminal, 0, moves) + jnp.outer(ending, mdp.start)


@precise_jit
def stationary(mdp: "FiniteMDP") -> Float[Array, " state"]:
    # Squaring needs no unique solution and subtracts nothing; staying put half the time
    # removes any period.
    def square(_: int, moves: Array) -> Array:
        moves = moves @ moves
        return moves / moves.sum(1, keepdims=True)

    moves = restarting(mdp, mdp.behavior)
    lazy = (moves + jnp.eye(len(moves), dtype=moves.dtype)) / 2
    return mdp.start @ lax.fori_loop(0, 40, square, lazy)


def ending_rate(mdp: "FiniteMDP") -> Float[Array, ""]:
    """One over the longest expected episode, or over the number of states if none ends."""
    if not mdp.episodic or mdp.endless_state is not None:
        return jnp.where(mdp.discount < 1, 0, like(1 / len(mdp.start), mdp.start))
    return 1 / discounted_sum(chain(mdp)[0], mdp.discount, jnp.ones_like(mdp.start)).max()


def state_weights(mdp: "FiniteMDP", weighted: bool) -> Float[Array, " state"]:
    """The behaviour's share of each state, or an equal share for all that are not terminal."""
    if weighted:
        return stationary(mdp)
    live = (~mdp.terminal).astype(mdp.dtype)
    return live / live.sum()


def project(mdp: "FiniteMDP", targets: Array, weighted: bool) -> Float[Array, " feature"]:
    root = jnp.sqrt(state_weights(mdp, weighted))
    return jnp.linalg.lstsq(root[:, None] * mdp.features, root * targets)[0]


@precise_jit
def td_system(
    mdp: "FiniteMDP", lam: ArrayLike
) -> tuple[Float[Array, "feature feature"], Float[Array, " feature"]]:
    """A = ΦᵀD(I − λγP)⁻¹(I − γP)Φ and b = ΦᵀD(I − λγP)⁻¹R."""
    check_ends(mdp)
    moves, rewards = chain(mdp)
    decay = like(lam, moves) * mdp.discount
    traces = discounted_sum(moves.T, decay, stationary(mdp)[:, None] * mdp.features).T
    return traces @ (mdp.features - mdp.discount * moves @ mdp.features), traces @ rewards


def fixed_point(mdp: "FiniteMDP", lam: ArrayLike) -> Float[Array, " feature"]:
    return least_norm(*td_system(mdp, lam)).value


def ratios(mdp: "FiniteMDP") -> Float[Array, "state action"]:
    return mdp.target / jnp.where(mdp.behavior > 0, mdp.behavior, 1)


def residual_limit(mdp: "FiniteMDP", lam: ArrayLike, weighting: str) -> Float[Array, " feature"]:
    """Solve E[ψψᵀ]θ = E[ψg], for the forward views ψ = Δφ + eψ′ and g = ρr + eg′.

    With u = E[ψ | s] and h = E[g | s], one step of the recursion gives the second moments, and
    the later steps reweight the states to m = (I − (λγ)²P̃ᵀ)⁻¹μ, where P̃ = Σₐ πρT. For rewards
    per state this is Theorem 3 of Geist & Scherrer.
    """
    check_ends(mdp)
    with full_precision():
        features, rho = mdp.features, ratios(mdp)[..., None]
        own = rho if weighting == "error" else jnp.ones_like(rho)
        moves, rewards = chain(mdp)
        decay = like(lam, moves) * mdp.discount
        if not is_traced((mdp, lam)) and (growth := variance_growth(mdp, lam)) >= 1:
            raise InputError(
                f"At this lam the traces have infinite variance (it grows by {growth:.3g} a "
                "step), so BRM has no limit. Use a smaller lam, or closer policies."
            )
        mass = discounted_sum(squared_moves(mdp).T, decay**2, stationary(mdp))
        chance = mass[:, None, None] * flow(mdp, mdp.behavior)

        live = jnp.where(mdp.terminal[:, None], 0, features)
        mean_row = discounted_sum(moves, decay, live - mdp.discount * moves @ live)
        later_row, later_target = decay * mean_row, decay * discounted_sum(moves, decay, rewards)
        ahead = later_row - mdp.discount * live  # Given the step, ψ has mean oφ + ρ·ahead′.
        target = rho * (mdp.rewards + later_target)

        arriving = (chance * rho**2).sum((0, 1))
        cross = features.T @ (chance * own * rho).sum(1) @ ahead
        matrix = (features.T * (chance * own**2).sum((1, 2))) @ features + cross + cross.T
        matrix += (ahead.T * arriving) @ ahead - (later_row.T * arriving) @ later_row
        vector = features.T @ (chance * own * target).sum((1, 2))
        vector += ahead.T @ (chance * rho * target).sum((0, 1)) - later_row.T @ (
            arriving * later_target
        )
        return least_norm(matrix, vector).value


def squared_moves(mdp: "FiniteMDP") -> Float[Array, "state state"]:
    """P̃ = Σₐ πρT, which carries the second moment of a trace."""
    return jnp.where(mdp.terminal, 0, (flow(mdp, mdp.target) * ratios(mdp)[..., None]).sum(1))


def variance_growth(mdp: "FiniteMDP", lam: ArrayLike) -> float:
    """The factor by which a trace's second moment grows in a step. Below 1, it stays finite."""
    radius = np.abs(np.linalg.eigvals(np.asarray(squared_moves(mdp)))).max()
    return float((like(lam, mdp.discount) * mdp.discount) ** 2 * radius)
