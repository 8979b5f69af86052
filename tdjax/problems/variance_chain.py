import numpy as np

from tdjax.core.checks import check_count, check_range
from tdjax.problems.finite import FiniteMDP


class VarianceChain(FiniteMDP):
    """The chain in Figure 2 of Tamar, Di Castro & Mannor (2016), where a variance fits negative.

    From x = 1, each step costs 1 and goes forward with probability `forward`, else back; x = 1
    stays put. Row x − 1 is state x, and the last row is the terminal state. The features are
    (1, x, x²); the paper gives J the first two.
    """

    def __init__(self, states: int = 30, forward: float = 0.7) -> None:
        size = check_count("states", states) + 1
        check_range("forward", forward, 0, 1, above=True)
        moves = forward * np.eye(size, k=1) + (1 - forward) * np.eye(size, k=-1)
        moves[0, 0] = 1 - forward
        features = np.vander(np.arange(1.0, size + 1), 3, increasing=True)
        super().__init__(moves, -np.ones(size), features, 1, terminal=[-1], start=np.eye(size)[0])
