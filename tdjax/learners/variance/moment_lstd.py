from typing import Any

import equinox as eqx

from tdjax.core.checks import check_count
from tdjax.core.moments import solve_moments
from tdjax.core.off_policy import Weighting
from tdjax.core.precision import like
from tdjax.learners.least_squares.sums import SummingLearner, SumsState
from tdjax.learners.variance.columns import MomentLearner


class MomentLSTD(SummingLearner, MomentLearner):
    """LSTD(λ) for the moments of the return up to `order`, on- or off-policy, in one pass.

        Mₖ = Σⱼ C(k, j) E[rᵏ⁻ʲ γʲ Mⱼ′]      for j = 0 … k, with M₀ = 1

    Order 2 gives the variance, 3 the skewness and 4 the kurtosis.

    Source: the recursion of Sobel (1982), solved as in Tamar, Di Castro & Mannor (2016).

    >>> import numpy as np, tdjax as td
    >>> coin = td.Transition(np.ones((4, 1)), [0, 0, 0, 1], np.ones((4, 1)), discount=0)
    >>> round(float(td.fit(td.MomentLSTD(order=3), coin).skewness([1])), 3)
    1.155
    """

    order: int = eqx.field(static=True, default=4, kw_only=True)
    weighting: Weighting = eqx.field(static=True, default="error", kw_only=True)

    def __check_init__(self) -> None:
        check_count("order", self.order, 2)

    def estimate(self, state: SumsState) -> Any:
        systems = [each.system for each in state.orders]
        return solve_moments(
            systems,
            self.value_columns,
            self.moment_columns,
            like(self.ridge, state.start),
            state.start,
        )
