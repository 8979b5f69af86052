"""The values, the stationary distribution and the TD fixed point of a finite MDP."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from tdjax.core.errors import InputError
from tdjax.mdp.basis import Basis, basis_of, rarest_share
from tdjax.mdp.chains import Chain, TransitionMatrix, long_run
from tdjax.mdp.model import Model
from tdjax.numerics.precision import like, precise_jit

# Weights, and whether rounding may have decided them.
Fit = tuple[Float[Array, " feature"], Bool[Array, ""]]
Policy = Float[Array, "state action"]


def step_probabilities(mdp: Model, policy: Policy) -> Float[Array, "state action state"]:
    """The joint probability of each action and next state. It is 0 from a terminal state."""
    return jnp.where(mdp.terminal[:, None, None], 0, policy[..., None] * mdp.transitions)


@precise_jit
def chain(mdp: Model) -> tuple[Chain, Float[Array, " state"]]:
    """P and R of the target policy. The rows and columns of terminal states are 0 in P."""
    steps = step_probabilities(mdp, mdp.target)
    moves = _until_termination(mdp, steps.sum(1))
    return moves if mdp.episodic else moves._replace(ending=None), (steps * mdp.rewards).sum((1, 2))


def _until_termination(mdp: Model, transitions: TransitionMatrix) -> Chain:
    ending = jnp.where(mdp.terminal, 1, jnp.where(mdp.terminal[None], transitions, 0).sum(1))
    return Chain(jnp.where(mdp.terminal[None], 0, transitions), ending)


def check_return_is_defined(mdp: Model) -> None:
    if mdp.endless_state is not None:
        raise InputError(
            f"The discount is 1, but from state {mdp.endless_state} the target policy never "
            "terminates, so its return is not defined. Use a discount below 1, or give it a way "
            "to a terminal state."
        )


@precise_jit
def values(mdp: Model) -> Float[Array, " state"]:
    check_return_is_defined(mdp)
    moves, rewards = chain(mdp)
    return moves.discounted_sum(mdp.discount, rewards)


def chain_with_restarts(mdp: Model, policy: Policy) -> TransitionMatrix:
    """The chain that a run follows, in which a termination leads to a new start state."""
    transitions, ending = _until_termination(mdp, step_probabilities(mdp, policy).sum(1))
    return transitions + jnp.outer(jnp.asarray(ending), mdp.start)


@precise_jit
def stationary(mdp: Model, policy: Policy | None = None) -> Float[Array, " state"]:
    """The long-run distribution of states under `policy`, which is the behaviour by default."""
    return mdp.start @ long_run(
        chain_with_restarts(mdp, mdp.behavior if policy is None else policy)
    )


@precise_jit
def visits(mdp: Model, policy: Policy) -> Float[Array, " state"]:
    """`stationary`, in which a state that recurs keeps a share even if that would underflow."""
    shares, edges = stationary(mdp, policy), chain_with_restarts(mdp, policy) > 0

    def onward(states: Array) -> Array:
        return states | (states[:, None] & edges).any(0)

    recurs = lax.while_loop(lambda states: (onward(states) != states).any(), onward, shares > 0)
    return jnp.where(recurs, jnp.maximum(shares, rarest_share(shares)), shares)


def ending_rate(mdp: Model) -> Float[Array, ""]:
    """One over the longest expected episode, or over the number of states if none ends."""
    if not mdp.episodic or mdp.endless_state is not None:
        return jnp.where(mdp.discount < 1, 0, like(1 / len(mdp.start), mdp.start))
    return 1 / chain(mdp)[0].discounted_sum(mdp.discount, jnp.ones_like(mdp.start)).max()


def state_weights(mdp: Model, weighted: bool) -> Float[Array, " state"]:
    """The behaviour's stationary distribution, or else the uniform one on non-terminal states."""
    if weighted:
        return stationary(mdp)
    nonterminal = (~mdp.terminal).astype(mdp.start.dtype)
    return nonterminal / nonterminal.sum()


def visited_basis(mdp: Model, columns: Int[np.ndarray, " column"] | None = None) -> Basis:
    features = mdp.features if columns is None else mdp.features[:, columns]
    return basis_of(features, visits(mdp, mdp.behavior), np.False_)


def uniform_basis(mdp: Model) -> Basis:
    return basis_of(mdp.features, state_weights(mdp, weighted=False), np.False_)


@precise_jit
def project(targets: Float[Array, " state"], basis: Basis) -> Fit:
    """The weights that fit `targets` by least squares."""
    fit = basis.coordinates @ targets
    fit += basis.coordinates @ (targets - basis.values @ fit)  # Ψ is orthonormal only to rounding.
    return basis.weights @ fit, basis.doubtful


def projection(mdp: Model, weighted: bool) -> Fit:
    return project(values(mdp), visited_basis(mdp) if weighted else uniform_basis(mdp))


@precise_jit
def td_system(
    moves: Chain, discount: ArrayLike, lam: ArrayLike, rewards: Float[Array, " state"], basis: Basis
) -> tuple[Float[Array, "feature feature"], Float[Array, " feature"]]:
    """A = ΨᵀD(I − λγP)⁻¹(I − γP)Ψ and b = ΨᵀD(I − λγP)⁻¹R, for the basis Ψ."""
    terms = jnp.column_stack([moves.difference(discount) @ basis.values, rewards])
    both = basis.coordinates @ moves.discounted_sum(like(lam, rewards) * discount, terms)
    return both[:, :-1], both[:, -1]


def fixed_point(mdp: Model, lam: ArrayLike) -> Fit:
    check_return_is_defined(mdp)
    (moves, rewards), basis = chain(mdp), visited_basis(mdp)
    solution, doubtful = basis.solve(*td_system(moves, mdp.discount, lam, rewards, basis))
    return basis.weights @ solution, doubtful


def ratios(mdp: Model) -> Float[Array, "state action"]:
    """The importance ratios ρ = π/μ."""
    return mdp.target / jnp.where(mdp.behavior > 0, mdp.behavior, 1)
