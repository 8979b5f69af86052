from tdjax.core.moments import SolvedEstimate, solve_moments
from tdjax.core.precision import like
from tdjax.learners.least_squares.sums import SummingLearner, SumsState


class BatchLSTD(SummingLearner):
    """LSTD(λ) that adds up A and b, and solves at read-out. The one to use on a fixed data set.

        z = e z + φ          A += z Δφᵀ          b += ρ r z
        θ = (A + ridge·I)⁻¹ b

    A singular A gives the solution of least norm. The estimate has its `rank` and `condition`.

    Source: Boyan (2002); off-policy as in Geist & Scherrer (2014).

    >>> import numpy as np, tdjax as td
    >>> twins = td.Transition(np.ones((100, 2)), 1.0, np.ones((100, 2)), 0.5)  # worth 2
    >>> estimate = td.fit(td.BatchLSTD(lam=0.5), twins)
    >>> [round(x, 3) for x in estimate.weights.tolist()], int(estimate.rank)
    ([1.0, 1.0], 1)
    """

    def estimate(self, state: SumsState) -> SolvedEstimate:
        return solve_moments(
            [state.orders[0].system], ridge=like(self.ridge, state.start), start=state.start
        )
