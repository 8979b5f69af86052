import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from tdjax.core import traces
from tdjax.core.blocks import BlockLearner, last_row
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import initial_weights
from tdjax.core.moments import System, solve_moments
from tdjax.core.on_policy import on_policy_fields
from tdjax.core.precision import like
from tdjax.core.sparse import add_outer_sum, dense
from tdjax.core.transition import Transition
from tdjax.learners.variance.columns import MomentLearner

# A visit in an unfinished episode has the return P + ΓG′, of which P and Γ are known so far.
# Σ φ Pᵃ Γᵇ for these (a, b) is all that is needed of such visits.
_POWERS = ((1, 0), (2, 0), (0, 1), (1, 1), (0, 2))


class RegressionState(NamedTuple):
    start: Float[Array, " feature"]
    gram: Float[Array, "feature feature"]
    targets: Float[Array, "feature 2"]
    open_gram: Float[Array, "feature feature"]
    open_sums: Float[Array, "feature 5"]
    at_start: Bool[Array, ""]


class DirectRegression(BlockLearner, MomentLearner):
    """Least squares on the returns G and their squares, from every step of every episode.

        w_J = (Σ φφᵀ)⁻¹ Σ φ G          w_M = (Σ φφᵀ)⁻¹ Σ φ G²

    It does not bootstrap, so episodes must terminate: a truncation is an error. An episode still
    open at the end of the data waits in the state.

    Source: Tamar, Di Castro & Mannor (2016), Section 4.4.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.ones((2, 1)), 1.0, np.ones((2, 1)), discount=[1, 0])
    >>> round(float(td.fit(td.DirectRegression(), episode).variance([1])), 3)  # of 2 and 1
    0.25
    """

    corrects_off_policy: ClassVar[bool] = False
    off_policy_twin: ClassVar[str] = "MomentLSTD(order=2)"
    waits_for: ClassVar[str] = "a termination"
    starts_only: ClassVar[bool] = False
    ridge: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        check_range("ridge", self.ridge, 0)

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> RegressionState:
        weights = initial_weights(num_features, weights, dtype)
        square, two, five = (
            jnp.zeros((len(weights), n), weights.dtype) for n in (len(weights), 2, 5)
        )
        return RegressionState(weights, square, two, square, five, jnp.array(True))

    def step_block(
        self, state: RegressionState, block: Transition, length: Int[ArrayLike, ""]
    ) -> RegressionState:
        dtype = state.start.dtype
        features, reward, _, discount = on_policy_fields(self, block, dtype)
        traces.check_width(features, len(state.start), leading=1)
        real = jnp.arange(len(reward), dtype=jnp.int32) < length
        ends = real & (discount == 0)
        reward = jnp.where(traces.ends_episode(block) & (discount > 0), jnp.nan, reward)
        known, rest, closed = _look_ahead(reward, jnp.where(real, discount, 1), ends)
        counted = jnp.append(state.at_start, ends[:-1]) if self.starts_only else real

        def absorb(which: Array, gram: Array, sums: Array) -> tuple[Array, Array]:
            chosen = (counted & which).astype(dtype)[:, None] * features
            powers = jnp.stack([known**a * rest**b for a, b in _POWERS[: sums.shape[1]]], 1)
            return add_outer_sum(gram, chosen, dense(features, dtype)), add_outer_sum(
                sums, chosen, powers
            )

        earlier, done = _extend(state.open_sums, known[0], rest[0]), closed[0]
        gram, targets = jnp.where(done, state.open_gram, 0), jnp.where(done, earlier[:, :2], 0)
        return RegressionState(
            state.start,
            *absorb(closed, state.gram + gram, state.targets + targets),
            *absorb(~closed, jnp.where(done, 0, state.open_gram), jnp.where(done, 0, earlier)),
            last_row(ends, length),
        )

    def estimate(self, state: RegressionState) -> Any:
        systems = [System(state.gram, target) for target in state.targets.T]
        return solve_moments(
            systems,
            self.value_columns,
            self.moment_columns,
            like(self.ridge, state.start),
            state.start,
        )


def _look_ahead(reward: Array, discount: Array, ends: Array) -> tuple[Array, Array, Array]:
    """For each step: P and Γ up to the block's end, and whether its episode ends in the block."""

    def back(later: Any, step: Any) -> Any:
        now = (step[0] + step[1] * later[0], step[1] * later[1], step[2] | later[2])
        return now, now

    if len(reward) == 1:
        return reward, discount, ends
    beyond = (jnp.zeros_like(reward[0]), jnp.ones_like(reward[0]), jnp.array(False))
    return lax.scan(back, beyond, (reward, discount, ends), reverse=True)[1]


def _extend(
    sums: Float[Array, "feature 5"], known: Array, rest: Array
) -> Float[Array, "feature 5"]:
    """The sums after P ← P + Γ·known and Γ ← Γ·rest."""
    old = dict(zip(_POWERS, sums.T))
    new = [
        rest**b * sum(math.comb(a, i) * known**i * old[a - i, b + i] for i in range(a + 1))
        for a, b in _POWERS
    ]
    return jnp.stack(new, 1)
