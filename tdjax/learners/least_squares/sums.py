"""LSTD(λ) by sums, for the moments of the return up to any order. The value is order 1."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int

from tdjax.core.blocks import BlockLearner, block_traces, last_row
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import initial_weights
from tdjax.core.moments import System
from tdjax.core.off_policy import OffPolicyLearner, Terms
from tdjax.core.sparse import add_outer_sum
from tdjax.core.transition import Transition


class OrderState(NamedTuple):
    system: System
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]


class SumsState(NamedTuple):
    start: Float[Array, " feature"]
    orders: tuple[OrderState, ...]


class SummingLearner(OffPolicyLearner, BlockLearner):
    """For each order k, with its own trace z:

        z = γᵏ⁻¹ e z + φ
        matrix += z (o φ − ρ γᵏ φ′)ᵀ          vector += ρ rᵏ z
        lowerⱼ += ρ C(k, j) rᵏ⁻ʲ γʲ z φ′ᵀ      for j = 1 … k − 1

    Keeping `lower` apart, rather than using estimates of the lower orders, makes it one pass.

    Attributes:
        ridge: added to the diagonal of each matrix, which is a sum over steps and not a mean.
    """

    order: int = eqx.field(static=True, default=1, init=False)
    ridge: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        check_range("ridge", self.ridge, 0)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> SumsState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, square = jnp.zeros_like(weights), jnp.zeros(weights.shape * 2, weights.dtype)
        systems = (System(square, zeros, (square,) * below) for below in range(self.order))
        return SumsState(weights, tuple(OrderState(each, zeros, zeros[0]) for each in systems))

    def step_block(
        self, state: SumsState, block: Transition, length: Int[ArrayLike, ""]
    ) -> SumsState:
        t = self.terms(block, state.start, leading=1)
        orders = (_add(each, t, order, length) for order, each in enumerate(state.orders, 1))
        return SumsState(state.start, tuple(orders))


def _add(state: OrderState, t: Terms, order: int, length: Any) -> OrderState:
    next_decays = t.discount ** (order - 1) * t.next_decay
    traces = block_traces(state.trace, jnp.append(state.decay, next_decays[:-1]), t.features)

    def ahead(j: int) -> Any:
        weight = math.comb(order, j) * t.rho * t.plain_reward ** (order - j) * t.discount**j
        return weight[:, None] * t.next_features

    matrix, vector, lower = state.system
    system = System(
        add_outer_sum(matrix, t.own_weight[:, None] * t.features - ahead(order), traces),
        vector + (t.rho * t.plain_reward**order) @ traces,
        tuple(add_outer_sum(each, ahead(j), traces) for j, each in enumerate(lower, 1)),
    )
    return OrderState(system, last_row(traces, length), last_row(next_decays, length))
