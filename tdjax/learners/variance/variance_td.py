from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core import traces
from tdjax.core.count import Count
from tdjax.core.errors import check_choice
from tdjax.core.learner import initial_weights
from tdjax.core.moments import Columns, MomentEstimate, column_indices
from tdjax.core.on_policy import OnPolicyLearner
from tdjax.core.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.core.transition import Transition
from tdjax.learners.variance.columns import MomentLearner


class Part(NamedTuple):
    """J's share of the state, or M's."""

    weights: Float[Array, " feature"]
    pending: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]


class VarianceTDState(NamedTuple):
    value: Part
    moment: Part
    updates: Count


class VarianceTD(OnPolicyLearner, MomentLearner):
    """The mean and variance of the return by TD(λ), at O(features) a step.

        δ_J = r + γ J′ − J                    z_J = λγ z_J + φ_J       w_J += α δ_J z_J
        δ_M = r² + 2γ r J′ + γ² M′ − M        z_M = λγ² z_M + φ_M      w_M += β δ_M z_M

    `beta` is `alpha` unless given. With per="episode", as in the paper, the increments are added
    up and applied at the episode's end, and schedules count episodes.

    Source: Tamar, Di Castro & Mannor (2016), Section 4.2.

    >>> import numpy as np, tdjax as td
    >>> coin = td.Transition(np.ones((4000, 1)), [2, 4] * 2000, np.ones((4000, 1)), discount=0)
    >>> round(float(td.fit(td.VarianceTD(alpha=0.01), coin).variance([1])), 1)
    1.0
    """

    off_policy_twin: ClassVar[str] = "MomentLSTD(order=2)"
    alpha: StepSize = eqx.field(converter=as_step_size, kw_only=True)
    beta: StepSize | None = eqx.field(converter=as_step_size, default=None, kw_only=True)
    per: Literal["step", "episode"] = eqx.field(static=True, default="step", kw_only=True)

    def __check_init__(self) -> None:
        check_step_size("alpha", self.alpha)
        check_step_size("beta", 0 if self.beta is None else self.beta)
        check_choice("per", self.per, ("step", "episode"))

    @property
    def waits_for(self) -> str | None:
        return "an episode's end" if self.per == "episode" else None

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> VarianceTDState:
        weights = _only(self.value_columns, initial_weights(num_features, weights, dtype))
        zeros = jnp.zeros_like(weights)
        value, moment = (Part(start, zeros, zeros, zeros[0]) for start in (weights, zeros))
        return VarianceTDState(value, moment, Count.of(0))

    def step(self, state: VarianceTDState, transition: Transition) -> VarianceTDState:
        value, moment = state.value.weights, state.moment.weights
        features, reward, next_features, discount, lam = self.terms(transition, value)
        traces.check_width(features, len(value))
        due = traces.ends_episode(transition) if self.per == "episode" else jnp.array(True)

        def update(part: Part, columns: Columns, size: Any, target: Array, decay: Array) -> Part:
            trace = part.decay * part.trace + _only(columns, features)
            error, size = target - features @ part.weights, step_size(size, state.updates, value)
            if self.per == "step":
                return Part(part.weights + size * error * trace, part.pending, trace, decay)
            pending = part.pending + error * trace
            weights = part.weights + jnp.where(due, size, 0) * pending
            return Part(weights, jnp.where(due, 0, pending), trace, decay)

        ahead = discount * (next_features @ value)
        square = reward**2 + 2 * reward * ahead + discount**2 * (next_features @ moment)
        beta = self.alpha if self.beta is None else self.beta
        return VarianceTDState(
            update(state.value, self.value_columns, self.alpha, reward + ahead, lam * discount),
            update(state.moment, self.moment_columns, beta, square, lam * discount**2),
            state.updates.plus(due),
        )

    def estimate(self, state: VarianceTDState) -> MomentEstimate:
        return MomentEstimate(state.value.weights, state.moment.weights, ())


def _only(columns: Columns, vector: Float[Array, " feature"]) -> Float[Array, " feature"]:
    if columns is None:
        return vector
    return jnp.where(
        np.isin(np.arange(len(vector)), column_indices(columns, len(vector))), vector, 0
    )
