import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PRNGKeyArray

from tdjax.core.blocks import BlockLearner, last_row
from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import initial_weights
from tdjax.core.requirements import Needs
from tdjax.core.sparse import add_outer_sum, dense
from tdjax.core.transition import Transition, ends_episode
from tdjax.learners.inputs import check_width, on_policy_fields
from tdjax.learners.moments import SolvedEstimate, System, solve_moments
from tdjax.learners.variance.columns import MomentLearner
from tdjax.numerics.invalid import nan_unless
from tdjax.numerics.precision import like
from tdjax.numerics.varying import varying_alike

# A visit in an unfinished episode has the return P + ΓG′, where P sums the discounted rewards so
# far and Γ is the product of the discounts. The sums Σ φ Pᵃ Γᵇ for these (a, b) are enough to
# finish Σ φG and Σ φG² later, so no visit needs to be stored.
_POWERS = ((1, 0), (2, 0), (0, 1), (1, 1), (0, 2))


class RegressionState(NamedTuple):
    """The sums of the finished episodes, and those of the open one.

    Attributes:
        start: the initial weights.
        gram: Σ φφᵀ over the finished episodes.
        targets: Σ φG and Σ φG² over the finished episodes.
        open_gram: Σ φφᵀ over the open episode.
        open_sums: Σ φ Pᵃ Γᵇ over the open episode.
        at_start: whether the next step begins an episode.
    """

    start: Float[Array, " feature"]
    gram: Float[Array, "feature feature"]
    targets: Float[Array, "feature 2"]
    open_gram: Float[Array, "feature feature"]
    open_sums: Float[Array, "feature 5"]
    at_start: Bool[Array, ""]


class DirectRegression(BlockLearner[RegressionState], MomentLearner[RegressionState]):
    """Least squares on the returns G and their squares, from every step of every episode.

        w_J = (Σ φφᵀ)⁻¹ Σ φ G          w_M = (Σ φφᵀ)⁻¹ Σ φ G²

    It does not bootstrap, so episodes must terminate: a truncation is an error. An episode still
    open at the end of the data waits in the state.

    Source: Tamar, Di Castro & Mannor (2016), Section 4.4.

    Args:
        value_columns: the columns of the features that J uses. The default is all of them.
        moment_columns: the columns that the higher moments use. The default is all of them.
        ridge: added to the diagonal of each matrix, which is a sum over steps and not a mean.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.ones((2, 1)), 1.0, np.ones((2, 1)), discount=[1, 0])
    >>> round(float(td.fit(td.DirectRegression(), episode).variance([1])), 3)  # of 2 and 1
    0.25
    """

    needs = Needs(
        corrects_off_policy=False, off_policy_twin="MomentLSTD(order=2)", waits_for="a termination"
    )
    starts_only: ClassVar[bool] = False
    ridge: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        check_range("ridge", self.ridge, 0)

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> RegressionState:
        weights = initial_weights(num_features, weights, dtype)
        square, two, five = (
            jnp.zeros((len(weights), n), weights.dtype) for n in (len(weights), 2, 5)
        )
        return RegressionState(
            start=weights,
            gram=square,
            targets=two,
            open_gram=square,
            open_sums=five,
            at_start=jnp.array(True),
        )

    def step_block(
        self, state: RegressionState, block: Transition, length: Int[ArrayLike, ""]
    ) -> RegressionState:
        dtype = state.start.dtype
        features, reward, _, discount = on_policy_fields(self, block, dtype)
        check_width(features, len(state.start), leading=1)
        real = jnp.arange(len(reward), dtype=jnp.int32) < length
        ends = real & (discount == 0)
        reward = nan_unless(~ends_episode(block) | (discount == 0), reward)
        returns, discounts, finished = _look_ahead(reward, jnp.where(real, discount, 1), ends)
        counted = jnp.append(state.at_start, ends[:-1]) if self.starts_only else real
        powers = jnp.stack([returns**a * discounts**b for a, b in _POWERS], 1)
        closed, still_open = (
            (counted & chosen).astype(dtype)[:, None] * features for chosen in (finished, ~finished)
        )

        # The episode that was open before this block joins the finished ones if it ends here.
        earlier, has_ended = _extend(state.open_sums, returns[0], discounts[0]), finished[0]
        gram = state.gram + jnp.where(has_ended, state.open_gram, 0)
        targets = state.targets + jnp.where(has_ended, earlier[:, :2], 0)
        open_gram, open_sums = (jnp.where(has_ended, 0, x) for x in (state.open_gram, earlier))
        rows = dense(features, dtype)
        return RegressionState(
            start=state.start,
            gram=add_outer_sum(gram, closed, rows),
            targets=add_outer_sum(targets, closed, powers[:, :2]),
            open_gram=add_outer_sum(open_gram, still_open, rows),
            open_sums=add_outer_sum(open_sums, still_open, powers),
            at_start=last_row(ends, length),
        )

    def estimate(self, state: RegressionState) -> SolvedEstimate:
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

    def back(later: tuple[Array, ...], step: tuple[Array, ...]):
        (later_return, later_discount, later_end), (reward, discount, end) = later, step
        now = (reward + discount * later_return, discount * later_discount, end | later_end)
        return now, now

    if len(reward) == 1:
        return reward, discount, ends
    beyond = (jnp.zeros_like(reward[0]), jnp.ones_like(reward[0]), jnp.array(False))
    return lax.scan(back, varying_alike(beyond, reward), (reward, discount, ends), reverse=True)[1]


def _extend(
    sums: Float[Array, "feature 5"], reward: Array, discount: Array
) -> Float[Array, "feature 5"]:
    """The sums after P ← P + Γ·reward and Γ ← Γ·discount."""
    old = dict(zip(_POWERS, sums.T))
    new = [
        discount**b * sum(math.comb(a, i) * reward**i * old[a - i, b + i] for i in range(a + 1))
        for a, b in _POWERS
    ]
    return jnp.stack(new, 1)
