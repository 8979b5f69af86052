import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int, PRNGKeyArray

from tdjax.core.checks import check_count
from tdjax.core.learner import Estimate, Learner, initial_weights, predict
from tdjax.core.requirements import Needs, SparseForm
from tdjax.core.sparse import Features
from tdjax.core.transition import Transition
from tdjax.learners.inputs import check_width, on_policy_fields
from tdjax.learners.moments import Deviation
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.numerics.count import Count
from tdjax.numerics.invalid import nan_unless
from tdjax.numerics.precision import like


class QuantileState(NamedTuple):
    quantile_weights: Float[Array, "quantile feature"]
    steps: Count


class QuantileEstimate(Estimate):
    """A row of `quantile_weights` for each quantile. The value's `weights` are their mean."""

    quantile_weights: Float[Array, "quantile feature"]

    @property
    def levels(self) -> Float[np.ndarray, " quantile"]:
        """τ, the probability that the return lies below each quantile."""
        return _levels(self.quantile_weights.shape[-2])

    def quantiles(self, features: Features) -> Float[Array, "*states quantile"]:
        """The quantiles at `levels`, as they were learned. They can cross."""
        return jax.vmap(lambda row: predict(features, row), out_axes=-1)(self.quantile_weights)

    def std(self, features: Features) -> Deviation:
        """The quantiles' standard deviation, which is never clipped. It misses the far tails."""
        value = self.quantiles(features).std(-1)
        return Deviation(value, jnp.zeros(value.shape, bool))

    def moment(self, features: Features, order: int) -> Float[Array, "*states"]:
        """E[Gᵏ] for k = `order`, as the mean over the quantiles. It misses the far tails."""
        return (self.quantiles(features) ** check_count("order", order)).mean(-1)

    def _weights_at(self, indices: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        each = jax.vmap(lambda row: Estimate(row)._weights_at(indices))(self.quantile_weights)
        return each.mean(0)


class QuantileTD(Learner[QuantileState]):
    """Quantile TD, which learns the whole distribution of the return. It is on-policy.

    With K rows Wᵢ of `quantile_weights`, τᵢ = (i − ½)/K, and [·] equal to 1 where it is true:

        Wᵢ += α (τᵢ − meanⱼ [r + γ Wⱼ·φ′ < Wᵢ·φ]) φ

    A step does not grow with the error, so α is in the units of the return. A low quantile is the
    value at risk. A warm start gives every row the same weights.

    Source: Dabney, Rowland, Bellemare & Munos (2018).

    Args:
        quantiles: K, the number of quantiles. A step costs K² comparisons.
        alpha: α, the step size: a number or a schedule.

    >>> import numpy as np, tdjax as td
    >>> rewards = np.random.default_rng(0).uniform(0, 8, 50_000)
    >>> episodes = td.Transition(np.ones((50_000, 1)), rewards, np.ones((50_000, 1)), 0.0)
    >>> print(td.fit(td.QuantileTD(quantiles=4, alpha=0.005), episodes).quantiles([1]).round())
    [1. 3. 5. 7.]
    """

    needs = Needs(corrects_off_policy=False, off_policy_twin="MomentLSTD")
    quantiles: int = eqx.field(
        static=True, default=32, converter=functools.partial(check_count, "quantiles")
    )
    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)

    def sparse_form(self) -> SparseForm:
        return SparseForm()

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> QuantileState:
        rows = jax.lax.broadcast(initial_weights(num_features, weights, dtype), [self.quantiles])
        return QuantileState(quantile_weights=rows, steps=Count.of(0))

    def step(self, state: QuantileState, transition: Transition) -> QuantileState:
        rows = state.quantile_weights
        features, reward, next_features, discount = on_policy_fields(self, transition, rows.dtype)
        check_width(features, rows.shape[1])
        alpha = step_size(self.alpha, state.steps, rows)
        # A comparison would hide a reward that is NaN.
        alpha = nan_unless(~jnp.isnan(reward), alpha)

        quantiles = jax.vmap(lambda row: features @ row)(rows)
        targets = reward + discount * jax.vmap(lambda row: next_features @ row)(rows)
        below = like(targets[:, None] < quantiles[None], rows).mean(0)
        changes = alpha * (like(_levels(len(rows)), rows) - below)
        rows = jax.vmap(lambda row, change: row + change * features)(rows, changes)
        return QuantileState(quantile_weights=rows, steps=state.steps.plus(1))

    def estimate(self, state: QuantileState) -> QuantileEstimate:
        rows = state.quantile_weights
        return QuantileEstimate(weights=rows.mean(0), quantile_weights=rows)


def _levels(count: int) -> Float[np.ndarray, " quantile"]:
    return (np.arange(count) + 0.5) / count
