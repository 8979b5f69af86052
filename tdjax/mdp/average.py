"""The average reward of a finite MDP: its gain, its differential values and the limit of TD(λ)."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core.errors import InputError
from tdjax.mdp import exact
from tdjax.mdp.basis import Basis, basis_of
from tdjax.mdp.chains import Chain, TransitionMatrix
from tdjax.mdp.model import Model
from tdjax.numerics.invalid import nan_unless
from tdjax.numerics.precision import like, precise_jit

SEVERAL_CLASSES = "its chain has more than one closed class, so it has no single gain"


@precise_jit
def gain_and_values(mdp: Model) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """Both are NaN if traced tables turn out to have several closed classes."""
    transitions, rewards, single = _target_chain(mdp)
    shares = exact.stationary(mdp, mdp.target)
    gain = nan_unless(single, shares @ rewards)
    # Up to a constant, the values are the sums of R − ω until the most common state comes up.
    common = jnp.arange(len(shares)) == shares.argmax()
    cycle = Chain(jnp.where(common[None], 0, transitions), transitions[:, shares.argmax()])
    values = cycle.discounted_sum(1, rewards - gain)
    return gain, jnp.where(mdp.terminal, 0, values - shares @ values)


def quick_gain_and_values(mdp: Model) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """The same for the set-up of a sweep. Its errors grow with the mixing time."""
    transitions, rewards, single = _target_chain(mdp)
    gain, values = solve_poisson(transitions, rewards)
    return nan_unless(single, gain), jnp.where(mdp.terminal, 0, values)


def _target_chain(
    mdp: Model,
) -> tuple[TransitionMatrix, Float[Array, " state"], Bool[ArrayLike, ""]]:
    """P with restarts, R, and whether there is one closed class."""
    if mdp.separate_states:
        first, second = mdp.separate_states
        raise InputError(
            f"Under the target policy, states {first} and {second} never reach each other: "
            f"{SEVERAL_CLASSES}. Evaluate each class on its own, or connect them."
        )
    transitions = exact.chain_with_restarts(mdp, mdp.target)
    single = mdp.separate_states is not None or _has_one_class(transitions > 0)
    return transitions, exact.chain(mdp)[1], single


def solve_poisson(
    transitions: TransitionMatrix, rewards: Float[Array, " state"]
) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """ω and v with ω + v = R + Pv, where v has zero stationary mean."""
    # For the uniform distribution u, the solution of (I − P + 1uᵀ)h = R gives ω = u·h. The
    # transposed system gives the stationary distribution.
    uniform = jnp.full_like(rewards, 1 / len(rewards))
    factors = lu_factor(jnp.eye(len(rewards), dtype=rewards.dtype) - transitions + uniform[None])
    values = lu_solve(factors, rewards)
    return values.mean(), values - lu_solve(factors, uniform, trans=1) @ values


def fixed_point(mdp: Model, lam: ArrayLike) -> exact.Fit:
    """The θ in the range of Π that solves Aθ = b."""
    basis, matrix, vector = _td_system(mdp, lam)
    solution, doubtful = basis.solve(matrix, vector)
    return basis.weights @ solution, doubtful


def margin(mdp: Model, lam: ArrayLike) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The least θᵀAθ over the unit vectors in the range of Π, or ∞ if there are none."""
    basis, matrix, vector = _td_system(mdp, lam)
    return _least_form(basis, matrix, vector), basis.solve(matrix, vector)[1]


@precise_jit
def _least_form(
    basis: Basis, matrix: Float[Array, "feature feature"], vector: Float[Array, " feature"]
) -> Float[Array, ""]:
    symmetric = (matrix + matrix.T) / 2 + jnp.diag(~basis.used).astype(matrix.dtype)
    # A least eigenvalue drowns in the rounding of the others. The inverse's largest does not.
    size = lax.stop_gradient(jnp.where(basis.used.any(), jnp.abs(basis.weights).max(), 1))
    weights = basis.weights / size
    largest = jnp.abs(jnp.linalg.eigvalsh(weights @ jnp.linalg.solve(symmetric, weights.T))).max()
    return nan_unless(~jnp.isnan(vector).any(), 1 / largest / size / size)


def _td_system(
    mdp: Model, lam: ArrayLike
) -> tuple[Basis, Float[Array, "feature feature"], Float[Array, " feature"]]:
    """A basis Ψ whose weights span the range of Π, and A and b in that basis.

        A = ΨᵀD(I − λP)⁻¹(I − P)Ψ          b = ΨᵀD(I − λP)⁻¹(R − ω)

    Π removes the directions of θ that change no TD error in the long run.
    """
    gain, shares = gain_and_values(mdp)[0], exact.visits(mdp, mdp.target)
    continuing = _never_terminates(mdp, shares)
    basis = basis_of(mdp.features, shares, continuing)
    return basis, *_in_basis(mdp, lam, gain, shares, continuing, basis)


@precise_jit
def _never_terminates(mdp: Model, shares: Float[Array, " state"]) -> Bool[Array, ""]:
    """A discount of 0 counts as a termination."""
    terminates = (exact.step_probabilities(mdp, mdp.target) > 0) & mdp.terminal[None, None]
    return (mdp.discount > 0) & ~(terminates & (shares > 0)[:, None, None]).any()


@precise_jit
def _in_basis(
    mdp: Model,
    lam: ArrayLike,
    gain: Float[Array, ""],
    shares: Float[Array, " state"],
    continuing: Bool[Array, ""],
    basis: Basis,
) -> tuple[Float[Array, "feature feature"], Float[Array, " feature"]]:
    (moves, rewards), discount = exact.chain(mdp), like(mdp.discount > 0, gain)
    # Without terminations, adding a constant to every value changes no TD error. Removing the
    # stationary mean from P then leaves A and b as they are, and gives their limit at λ = 1.
    lam, mean = like(lam, gain), jnp.where(continuing, shares, 0)
    terms = jnp.column_stack([moves.difference(discount) @ basis.values, rewards - gain])
    terms = jnp.where(shares[:, None] > 0, terms, 0)
    transposed = lu_factor((moves.difference(lam * discount) + lam * mean[None]).T)
    both = basis.coordinates @ lu_solve(transposed, terms, trans=1)
    return both[:, :-1], both[:, -1]


def _has_one_class(edges: Bool[Array, "state state"]) -> Bool[Array, ""]:
    """There is one closed class exactly if some state can be reached from every state."""

    def undecided(carry: tuple[Array, Array]) -> Array:
        steps, reachable = carry
        return (steps < len(edges)) & ~reachable.all(0).any()

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, reachable = carry[0], carry[1].astype(jnp.float32)
        return 2 * steps, reachable @ reachable > 0

    start = (jnp.int32(1), edges | jnp.eye(len(edges), dtype=bool))
    return lax.while_loop(undecided, double, start)[1].all(0).any()
