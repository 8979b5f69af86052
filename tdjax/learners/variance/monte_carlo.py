from typing import ClassVar

from tdjax.learners.variance.direct_regression import DirectRegression


class MonteCarlo(DirectRegression):
    """The baseline: one return for each episode, credited to the state that it started in.

    With one-hot features this is each start's sample mean and variance (divided by n). With other
    features it is the regression of G and G² on the starts.

    Source: Tamar, Di Castro & Mannor (2016), Section 6.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.ones((2, 1)), 1.0, np.ones((2, 1)), discount=[1, 0])
    >>> float(td.fit(td.MonteCarlo(), episode).value([1]))
    2.0
    """

    starts_only: ClassVar[bool] = True
