"""How soon a run on a finite MDP forgets the state that it started in."""

import numpy as np

from tdjax.core.errors import InputError
from tdjax.mdp import exact
from tdjax.mdp.model import Model

# After many more doublings than this, rounding errors alone would mix a periodic chain.
_MOST_DOUBLINGS = 40


def mixing_time(mdp: Model, tolerance: float) -> int:
    """The least t ≥ 1 with every row of Pᵗ within `tolerance` of μ, in total variation."""
    kept = ~np.asarray(mdp.terminal)
    transitions = np.asarray(exact.chain_with_restarts(mdp, mdp.behavior), float)[kept][:, kept]
    distribution = np.asarray(exact.stationary(mdp), float)[kept]

    # (P − 1μᵀ)ᵗ = Pᵗ − 1μᵀ, and the left side stays accurate however small it gets.
    deviation = transitions - distribution

    def is_mixed(power: np.ndarray) -> bool:
        return np.abs(power).sum(1).max() / 2 <= tolerance

    powers = [deviation]  # Entry k is the deviation after 2ᵏ steps.
    while not is_mixed(powers[-1]):
        if len(powers) > _MOST_DOUBLINGS:
            raise InputError(
                f"The behaviour's chain never comes within tolerance={tolerance:g} of its "
                "stationary distribution: it is periodic, or has several closed classes, or needs "
                f"more than 2^{_MOST_DOUBLINGS} steps. Give its states some probability of staying "
                "put, or connect its parts better."
            )
        powers.append(powers[-1] @ powers[-1])

    # The distance never grows with t, so bisection finds the last t at which it is too large.
    steps, reached = 0, np.eye(len(deviation))
    for doublings in reversed(range(len(powers) - 1)):
        if not is_mixed(further := reached @ powers[doublings]):
            steps, reached = steps + 2**doublings, further
    return steps + 1
