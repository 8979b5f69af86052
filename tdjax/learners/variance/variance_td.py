from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.errors import check_choice
from tdjax.core.learner import initial_weights
from tdjax.core.requirements import Needs, SparseForm
from tdjax.core.transition import Transition, ends_episode
from tdjax.learners.moments import Columns, MomentEstimate, column_indices
from tdjax.learners.on_policy import OnPolicyLearner
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.learners.variance.columns import MomentLearner
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like


class MomentState(NamedTuple):
    """The state of J or of M. `pending` sums the increments that wait for the episode's end."""

    weights: Float[Array, " feature"]
    pending: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]


class VarianceTDState(NamedTuple):
    value: MomentState
    moment: MomentState
    updates: Count


class VarianceTD(OnPolicyLearner[VarianceTDState], MomentLearner[VarianceTDState]):
    """The mean and variance of the return by TD(λ), at O(features) a step.

        δ_J = r + γ J′ − J
        δ_M = r² + 2γ r J′ + γ² M′ − M
        z_J = λγ z_J + φ_J
        z_M = λγ² z_M + φ_M
        w_J += α δ_J z_J
        w_M += β δ_M z_M

    Source: Tamar, Di Castro & Mannor (2016), Section 4.2.

    Args:
        lam: λ, the trace decay, in [0, 1].
        value_columns: the columns of the features that J uses. The default is all of them.
        moment_columns: the columns that the higher moments use. The default is all of them.
        alpha: α, the step size of w_J: a number or a schedule.
        beta: β, the step size of w_M. The default is `alpha`.
        per: with "episode", as in the paper, the increments are added up and applied at the
            episode's end, and schedules count episodes. With "step" they are applied at once.

    >>> import numpy as np, tdjax as td
    >>> coin = td.Transition(np.ones((4000, 1)), [2, 4] * 2000, np.ones((4000, 1)), discount=0)
    >>> round(float(td.fit(td.VarianceTD(alpha=0.01), coin).variance([1])), 1)
    1.0
    """

    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)
    beta: StepSize | None = eqx.field(converter=as_step_size, default=None, kw_only=True)
    per: Literal["step", "episode"] = eqx.field(static=True, default="step", kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)
        check_step_size("beta", 0 if self.beta is None else self.beta)
        check_choice("per", self.per, ("step", "episode"))

    @property
    def needs(self) -> Needs:  # pyright: ignore[reportIncompatibleVariableOverride]
        waits_for = "an episode's end" if self.per == "episode" else None
        return Needs(off_policy_twin="MomentLSTD(order=2)", waits_for=waits_for)

    def sparse_form(self) -> SparseForm | None:
        if self.per == "episode" or (self.value_columns, self.moment_columns) != (None, None):
            return None
        return SparseForm(trace=lambda state: (state.value.trace, state.moment.trace), lam=self.lam)

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> VarianceTDState:
        weights = _only(self.value_columns, initial_weights(num_features, weights, dtype))
        zeros = jnp.zeros_like(weights)
        value = MomentState(weights=weights, pending=zeros, trace=zeros, decay=like(0, weights))
        return VarianceTDState(
            value=value, moment=value._replace(weights=zeros), updates=Count.of(0)
        )

    def step(self, state: VarianceTDState, transition: Transition) -> VarianceTDState:
        value, moment = state.value, state.moment
        t = self.terms(transition, value.weights)
        alpha = step_size(self.alpha, state.updates, value.weights)
        beta = alpha if self.beta is None else step_size(self.beta, state.updates, value.weights)
        is_due = ends_episode(transition) if self.per == "episode" else jnp.array(True)

        def add(old: MomentState, size: Array, error: Array, trace: Array) -> tuple[Array, Array]:
            """The weights and the pending sum after w += size · error · trace."""
            if self.per == "step":
                return old.weights + (size * error) * trace, old.pending
            pending = old.pending + error * trace
            return old.weights + jnp.where(is_due, size, 0) * pending, jnp.where(is_due, 0, pending)

        next_value = t.discount * (t.next_features @ value.weights)
        next_moment = t.discount**2 * (t.next_features @ moment.weights)
        value_error = t.reward + next_value - t.features @ value.weights
        moment_target = t.reward**2 + 2 * t.reward * next_value + next_moment
        moment_error = moment_target - t.features @ moment.weights
        value_trace = value.decay * value.trace + _only(self.value_columns, t.features)
        moment_trace = moment.decay * moment.trace + _only(self.moment_columns, t.features)
        value_weights, value_pending = add(value, alpha, value_error, value_trace)
        moment_weights, moment_pending = add(moment, beta, moment_error, moment_trace)
        return VarianceTDState(
            value=MomentState(
                weights=value_weights,
                pending=value_pending,
                trace=value_trace,
                decay=t.lam * t.discount,
            ),
            moment=MomentState(
                weights=moment_weights,
                pending=moment_pending,
                trace=moment_trace,
                decay=t.lam * t.discount**2,
            ),
            updates=state.updates.plus(is_due),
        )

    def estimate(self, state: VarianceTDState) -> MomentEstimate:
        return MomentEstimate(
            weights=state.value.weights, moment_weights=state.moment.weights, higher_weights=()
        )


def _only(columns: Columns, vector: Float[Array, " feature"]) -> Float[Array, " feature"]:
    """The vector with zeros outside `columns`."""
    if columns is None:
        return vector
    return jnp.where(
        np.isin(np.arange(len(vector)), column_indices(columns, len(vector))), vector, 0
    )
