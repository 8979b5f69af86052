from typing import Any

from jaxtyping import Array, Float

from tdjax.learners.average.base import AverageLearner


class AverageTD(AverageLearner):
    """Average-reward TD(λ). It blows up once cβ nears 2.

    With θ `weights`, ω `average_reward`, z `trace` and c `ratio`:

        δ = r − ω + (φ′ − φ)·θ          z = λ z + φ
        ω += c β (r − ω)
        θ += β δ z

    Source: Kim, Cho & Laber (2025).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((100, 1)), 3.0, np.ones((100, 1)), 1.0)
    >>> round(float(td.fit(td.AverageTD(lam=0.25, beta=0.5), loop).average_reward), 3)
    3.0
    """

    def shrink(self, size: Float[Array, ""], squared_length: Any) -> Float[Array, ""]:
        return size
