from typing import ClassVar

from tdjax.learners.variance.direct_regression import DirectRegression


class MonteCarlo(DirectRegression):
    """The baseline: one return for each episode, credited to the state that it started in.

    With G an episode's return and φ its first features, summing over episodes:

        θ = argmin Σ (G − φ·θ)²
        θ₂ = argmin Σ (G² − φ·θ₂)²

    With one-hot features this gives each start's sample mean and variance (divided by n).

    Source: Tamar, Di Castro & Mannor (2016), Section 6.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.ones((2, 1)), 1.0, np.ones((2, 1)), discount=[1, 0])
    >>> float(td.fit(td.MonteCarlo(), episode).value([1]))
    2.0
    """

    starts_only: ClassVar[bool] = True
