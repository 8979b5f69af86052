from tdjax.learners.emphasis import Emphatic
from tdjax.learners.least_squares.lstd import LSTD


class EmphaticLSTD(Emphatic, LSTD):
    """The fixed point of `EmphaticTD`, by recursive least squares.

        F = 1 + β ρ_{i−1} F          z = e z + (λ + (1 − λ) F) φ
        θ solves (Σ z Δφᵀ) θ = Σ ρ r z, as in `LSTD`

    Source: Yu (2015).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticLSTD(lam=0.5), loop).weights[0]), 1)
    2.0
    """
