"""The gain and differential values of a finite MDP."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from tdjax.core.errors import InputError
from tdjax.core.precision import precise_jit
from tdjax.problems import exact

if TYPE_CHECKING:
    from tdjax.problems.finite import FiniteMDP

SEVERAL_CLASSES = "its chain has more than one closed class, so it has no single gain"


@precise_jit
def gain_and_values(mdp: "FiniteMDP") -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """Both are NaN if traced tables turn out to have several closed classes."""
    if mdp.separate_states:
        first, second = mdp.separate_states
        raise InputError(
            f"Under the target policy, states {first} and {second} never reach each other: "
            f"{SEVERAL_CLASSES}. Evaluate each class on its own, or connect them."
        )
    moves = exact.restarting(mdp, mdp.target)
    gain, values = solve_poisson(moves, exact.chain(mdp)[1])
    single = mdp.separate_states is not None or _one_class(moves > 0)
    return jnp.where(single, gain, jnp.nan), jnp.where(mdp.terminal, 0, values)


def solve_poisson(
    moves: Float[Array, "state state"], rewards: Float[Array, " state"]
) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """ω and v with ω + v = R + Pv, where v has zero stationary mean."""
    # For uniform u, (I − P + 1uᵀ)h = R gives ω = u·h, and the transposed system the distribution.
    uniform = jnp.full_like(rewards, 1 / len(rewards))
    factors = lu_factor(jnp.eye(len(moves), dtype=moves.dtype) - moves + uniform[None])
    values = lu_solve(factors, rewards)
    return values.mean(), values - lu_solve(factors, uniform, trans=1) @ values


def _one_class(moves: Bool[Array, "state state"]) -> Bool[Array, ""]:
    """There is one closed class exactly if some state can be reached from all."""

    def unsettled(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(moves)) & ~carry[1].all(0).any()

    def double(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reach = carry[1].astype(jnp.float32)
        return 2 * carry[0], reach @ reach > 0

    start = (jnp.int32(1), moves | jnp.eye(len(moves), dtype=bool))
    return lax.while_loop(unsettled, double, start)[1].all(0).any()
