"""The result of evaluating a log."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from tdjax.evaluation.coverage import Coverage
from tdjax.evaluation.episodes import Interval
from tdjax.evaluation.second_opinions import Opinion
from tdjax.results.predictor import Predictor


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What `tdjax evaluate` reports. `to_dict` gives what `--json` prints.

    Attributes:
        value: the mean value at the episodes' starts.
        interval: its 95% interval, or None with one short episode. It omits the features' bias.
        return_std: the standard deviation of the return from a random start, or None.
        lam_errors: the held-out error of each λ tried.
        baseline: the `method`, `value` and `interval` of the estimate from returns alone. For a new
            policy without the behaviour's probabilities, it is the logging policy's own return.
        effective_episodes, effective_transitions: (Σw)²/Σw² of the ratios w of whole episodes and
            of single steps. Like `largest_ratio`, they are None if the ratios are not known.
        notes: how the log was read.
        warnings: reasons not to trust the result.
        estimate: predicts `.value(states)` and `.std(states)`.
        returns: each episode's return, weighted by its ratios if they are known.
        method: "LSTD", or "LSTD-Q" for a policy given by `target_action`.
        second_opinions: off-policy with known ratios, the `method`, `value` and `interval` of
            weighted importance sampling and of the doubly robust estimate.
        coverage: for LSTD-Q, how much of the new policy the log covers.
    """

    value: float
    interval: Interval | None
    return_std: float | None
    episodes: int
    transitions: int
    truncated_episodes: int
    discount: float
    lam: float
    lam_errors: dict[float, float]
    baseline: Opinion
    off_policy: bool
    effective_episodes: float | None
    effective_transitions: float | None
    largest_ratio: float | None
    features: int
    rank: int
    condition: float
    notes: list[str]
    warnings: list[str]
    estimate: Predictor = dataclasses.field(repr=False)
    returns: Float[np.ndarray, " episode"] = dataclasses.field(repr=False)
    method: str = "LSTD"
    second_opinions: list[Opinion] = dataclasses.field(default_factory=list)
    coverage: Coverage | None = None

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
