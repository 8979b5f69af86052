from tdjax.learners.emphasis import Emphatic
from tdjax.learners.gradient.td import TD


class EmphaticTD(Emphatic, TD):
    """Emphatic TD(λ): stable off-policy with one step size, by reweighting the states.

    With F `follow_on`, and β = γ unless `beta` is given:

        F = 1 + β ρ_{i−1} F
        z = e z + (λ + (1 − λ) F) φ
        θ += α δ z

    Source: Sutton, Mahmood & White (2016).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticTD(lam=0.5, alpha=0.1), loop).weights[0]), 1)
    2.0
    """
