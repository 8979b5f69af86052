from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.learner import initial_weights
from tdjax.core.transition import Transition
from tdjax.learners.on_policy import OnPolicyLearner
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like

_TINY = 1e-8


class IntentionalState(NamedTuple):
    """Each running mean has a `_mass`, the total weight of its terms: 1 − βᵗ, m and 1 − bᵗ."""

    weights: Float[Array, " feature"]
    trace: Float[Array, " feature"]
    decay: Float[Array, ""]
    squares: Float[Array, " feature"]
    squares_mass: Float[Array, ""]
    norms: Float[Array, ""]
    norms_mass: Float[Array, ""]
    errors: Float[Array, ""]
    errors_mass: Float[Array, ""]
    largest_discount: Float[Array, ""]
    steps: Count


class IntentionalTD(OnPolicyLearner[IntentionalState]):
    """TD(λ) that chooses each step so as to move the value by a share η of the TD error.

    With θ `weights`, z `trace`, v `squares`, s `norms`, q `errors`, e the γλ of the step before,
    c = λ times the largest discount so far, and products of vectors taken elementwise:

        δ = r + (γφ′ − φ)·θ          z = e z + φ
        v = β v + (1 − β) φ²         D = √(v / (1 − βᵗ)) + 10⁻⁸
        s = c s + Σ φ²/D             m = c m + 1
        q = b q + (1 − b) δ²         δ̃ = δ, clipped to ± clip √(q / (1 − bᵗ))
        θ += η δ̃ (z/D) / max(10⁻⁸, √(s/m Σ z²/D))

    q starts at 1, and the rest at 0. An episode's end clears z alone. It is on-policy.

    Source: Sharifnassab et al. (2026).

    Args:
        lam: λ, the trace decay, in [0, 1].
        eta: η, a number or a schedule. At λ = 0, a step that is not clipped moves φ·θ by ηδ.
        square_decay: β, the decay of the mean square of each feature.
        clip: the largest error, as a multiple of the recent root mean square error.
        clip_decay: b, the decay of the mean square error.

    >>> import numpy as np, tdjax as td
    >>> one_step = td.Transition(np.array([[30.0, 0.1]]), 4.0, np.zeros((1, 2)), 0.0)
    >>> round(float(td.fit(td.IntentionalTD(eta=0.25), one_step).value([30, 0.1])), 3)
    1.0
    """

    eta: StepSize = eqx.field(converter=as_step_size, default=0.5)
    square_decay: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.999)
    clip: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=20.0)
    clip_decay: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.9998)

    def __check_init__(self) -> None:
        check_step_size("eta", self.eta)
        check_range("square_decay", self.square_decay, 0, 1, below=True)
        check_range("clip", self.clip, 0, above=True, infinite=True)
        check_range("clip_decay", self.clip_decay, 0, 1, below=True)

    def init(
        self,
        num_features: int,
        *,
        weights: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> IntentionalState:
        weights = initial_weights(num_features, weights, dtype)
        zeros, zero = jnp.zeros_like(weights), like(0, weights)
        return IntentionalState(
            weights=weights,
            trace=zeros,
            decay=zero,
            squares=zeros,
            squares_mass=zero,
            norms=zero,
            norms_mass=zero,
            errors=like(1, weights),
            errors_mass=zero,
            largest_discount=zero,
            steps=Count.of(0),
        )

    def step(self, state: IntentionalState, transition: Transition) -> IntentionalState:
        t = self.terms(transition, state.weights)
        eta = step_size(self.eta, state.steps, state.weights)
        square_decay, clip, clip_decay = (
            like(each, eta) for each in (self.square_decay, self.clip, self.clip_decay)
        )
        largest_discount = jnp.maximum(state.largest_discount, t.discount)
        norm_decay = like(self.lam, eta) * largest_discount

        error = t.reward + (t.discount * t.next_features - t.features) @ state.weights
        trace = state.decay * state.trace + t.features
        squares = square_decay * state.squares + (1 - square_decay) * t.features**2
        squares_mass = square_decay * state.squares_mass + (1 - square_decay)
        scales = 1 / (_root(squares * (1 / squares_mass)) + _TINY)
        norms = norm_decay * state.norms + t.features**2 @ scales
        norms_mass = norm_decay * state.norms_mass + 1
        errors = clip_decay * state.errors + (1 - clip_decay) * error**2
        errors_mass = clip_decay * state.errors_mass + (1 - clip_decay)
        limit = clip * _root(errors * (1 / errors_mass))
        direction = scales * trace
        length = jnp.maximum(_TINY, _root(norms / norms_mass * (direction @ trace)))
        weights = state.weights + (eta * jnp.clip(error, -limit, limit) * (1 / length)) * direction
        return IntentionalState(
            weights=weights,
            trace=trace,
            decay=t.discount * t.lam,
            squares=squares,
            squares_mass=squares_mass,
            norms=norms,
            norms_mass=norms_mass,
            errors=errors,
            errors_mass=errors_mass,
            largest_discount=largest_discount,
            steps=state.steps.plus(1),
        )


def _root(value: Array) -> Array:
    """√, with a finite derivative at 0, where a feature has never been active."""
    return jnp.sqrt(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
