from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.least_squares.base import RecursiveLearner
from tdjax.learners.least_squares.load import Load


class BRMState(NamedTuple):
    weights: Float[Array, " feature"]
    inverse: Float[Array, "feature feature"]
    mass: Float[Array, ""]
    difference_trace: Float[Array, " feature"]
    reward_trace: Float[Array, ""]
    decay: Float[Array, ""]
    load: Load


class BRM(RecursiveLearner):
    """Least squares on the Bellman residual. Stable, but biased where transitions are random.

    With θ `weights`, C `inverse`, y `mass`, D `difference_trace`, q `reward_trace`, e `decay`:

        y = e² y + 1         u = √y Δφ         v = (e/√y) D
        U = [u + v, v]       V = [u + v, −v]ᵀ       W = [√y ρ r + e q/√y, −e q/√y]
        G = C U (I + V C U)⁻¹
        θ += G (W − V θ)     C −= G V C
        D = e D + y Δφ       q = e q + y ρ r

    That rank-two step adds the row u + v to the least squares and takes the row v away. It is
    computed as those two rank-one steps, which is the same and needs no 2×2 inverse.

    Source: Geist & Scherrer (2014), Algorithm 4.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.BRM(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> BRMState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, inverse = jnp.zeros_like(weights), self.initial_inverse(weights)
        return BRMState(
            weights, inverse, zeros[0], zeros, zeros[0], zeros[0], Load.at_start(inverse)
        )

    def step(self, state: BRMState, transition: Transition) -> BRMState:
        t = self.terms(transition, state.weights)
        mass = state.decay**2 * state.mass + 1
        old_row, old_target = state.decay * state.difference_trace, state.decay * state.reward_trace
        row, target = old_row + mass * t.difference, old_target + mass * t.reward
        spread, old_spread = state.inverse @ row, state.inverse @ old_row
        adding = 1 / (mass + row @ spread)
        old_spread -= adding * (spread @ old_row) * spread
        removing = 1 / (old_row @ old_spread - mass)
        weights = state.weights + adding * (target - row @ state.weights) * spread
        weights += removing * (old_target - old_row @ weights) * old_spread
        # Scaled last, each square is symmetric to the bit. Taking a row away magnifies any skew.
        inverse = state.inverse - adding * jnp.outer(spread, spread)
        inverse -= removing * jnp.outer(old_spread, old_spread)
        cancelled = jnp.maximum(1 / (mass * adding), (mass * removing) ** 2)
        # The two rows' squares nearly cancel, so the load takes their difference by formula.
        load = state.load.plus(t.features, cancelled, (row, t.difference), (t.difference, old_row))
        return BRMState(weights, inverse, mass, row, target, t.next_decay, load)
