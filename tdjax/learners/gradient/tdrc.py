from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.checks import as_leaf, check_range
from tdjax.core.off_policy import Weighting
from tdjax.core.optimisers import as_mover
from tdjax.core.precision import like
from tdjax.learners.gradient.base import (
    TwoWeightState,
)
from tdjax.learners.gradient.tdc import TDC


class TDRC(TDC):
    """TDC with w pulled toward 0. It is about as fast as TD, and needs only one step size.

        θ += α (δ z − k (z·w) φ′)
        w += β (δ z − (φ·w) φ − κ w)

    κ is `regularization`, and `beta` is `alpha` unless given.

    Source: Ghiassian, Patterson, Garg, Gupta, White & White (2020).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.TDRC(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """

    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)
    simultaneous: bool = eqx.field(static=True, default=True, kw_only=True)
    beta: Any = eqx.field(converter=as_mover, default=None, kw_only=True)
    regularization: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.beta is None:
            self.beta = self.alpha

    def __check_init__(self) -> None:
        check_range("regularization", self.regularization, 0)

    def pull(self, state: TwoWeightState, beta: Array) -> tuple[Array, ...]:
        return (-beta * like(self.regularization, beta) * state.helper,)
