"""Whether TD(λ) converges on a finite MDP."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdjax.problems import exact

if TYPE_CHECKING:
    from tdjax.problems.finite import FiniteMDP


class Stability(NamedTuple):
    """It is true, as a condition, if TD(λ) converges.

    Attributes:
        converges: whether every eigenvalue of A has a positive real part, so that the mean
            update θ += α(b − Aθ) contracts. Directions that change no visited value are left out.
        rate: the least real part. The error changes by about exp(−rate · Σα).
        finite_variance: whether the traces have one. Without it, single runs can be thrown far
            off even where the mean update converges; `trace_cap` is the remedy.
    """

    converges: bool
    rate: float
    finite_variance: bool

    def __bool__(self) -> bool:
        return self.converges


def stability(mdp: "FiniteMDP", lam: float) -> Stability:
    from scipy.linalg import orth

    matrix = np.asarray(exact.td_system(mdp, lam)[0], float)
    visited = np.asarray(mdp.features)[np.asarray(mdp.stationary()) > 0]
    basis = orth(visited.T).astype(float)
    rate = float(np.linalg.eigvals(basis.T @ matrix @ basis).real.min(initial=np.inf))
    return Stability(rate > 0, rate, exact.variance_growth(mdp, lam) < 1)
