from typing import Any

from jaxtyping import Array, Float

from tdjax.learners.average.base import AverageLearner


class ImplicitAverageTD(AverageLearner):
    """Implicit average-reward TD(λ): stable at any step size, at the cost of one more product.

    Each update is a fixed-point equation in the new estimate, whose solution shortens the step.

    With θ `weights`, ω `average_reward`, z `trace` and c `ratio`:

        δ = r − ω + (φ′ − φ)·θ          z = λ z + φ
        ω += c β / (1 + c β) (r − ω)
        θ += β / (1 + β ‖z‖²) δ z

    Source: Kim, Cho & Laber (2025).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((100, 1)), 3.0, np.ones((100, 1)), 1.0)
    >>> round(float(td.fit(td.ImplicitAverageTD(lam=0.25, beta=100), loop).average_reward), 3)
    3.0
    """

    def shrink(self, size: Float[Array, ""], squared_length: Any) -> Float[Array, ""]:
        return size / (1 + size * squared_length)
