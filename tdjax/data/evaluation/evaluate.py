"""From a log to an `Evaluation`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from tdjax.core.checks import check_range
from tdjax.core.errors import InputError
from tdjax.core.progress import progress_bar
from tdjax.data.evaluation.baseline import baseline
from tdjax.data.evaluation.doubts import doubts
from tdjax.data.evaluation.encoder import Encoder
from tdjax.data.evaluation.fitting import (
    Groups,
    count_work,
    cross_validate,
    fit_groups,
    jackknife_interval,
)
from tdjax.data.evaluation.predictor import Predictor
from tdjax.data.steps import Log

_LAM_WITHOUT_VALIDATION = 0.9


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What `tdjax evaluate` reports. `to_dict` gives what `--json` prints.

    Attributes:
        value: the mean value at the episodes' starts.
        interval: its 95% interval, or None with one episode. It does not cover the features' bias.
        return_std: the standard deviation of the return from a random start, or None.
        baseline: the `method`, `value` and `interval` of the estimate from returns alone.
        lam_errors: the held-out error of each λ tried.
        effective_episodes, effective_transitions: (Σw)²/Σw², for whole episodes and single steps.
        notes: how the log was read.
        warnings: reasons not to trust the result.
        estimate: predicts `.value(states)` and `.std(states)`.
        returns: each episode's own, importance-weighted.
    """

    value: float
    interval: tuple[float, float] | None
    return_std: float | None
    episodes: int
    transitions: int
    truncated_episodes: int
    discount: float
    lam: float
    lam_errors: dict[float, float]
    baseline: dict[str, Any]
    off_policy: bool
    effective_episodes: float
    effective_transitions: float
    largest_ratio: float
    features: int
    rank: int
    condition: float
    notes: list[str]
    warnings: list[str]
    estimate: Predictor = dataclasses.field(repr=False)
    returns: np.ndarray = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}


def check_request(discount: float, lam: float | None) -> None:
    check_range("discount", discount, 0, 1)
    check_range("lam", 0 if lam is None else lam, 0, 1)


def evaluate_log(
    log: Log, discount: float, lam: float | None, kind: str, size: int | None, progress: bool = True
) -> Evaluation:
    steps = log.steps
    if discount == 1 and not steps.terminated.any():
        raise InputError(
            "The discount is 1, but no episode terminates, so the return is not defined. Use a "
            "discount below 1, or --ends terminated if the episodes really are over."
        )
    if not steps.rho.any():
        raise InputError(
            "The target policy never takes a logged action, so the log says nothing of it."
        )
    encoder = Encoder.of(log, kind, size)
    groups = Groups(steps, encoder, discount)
    validating = lam is None and groups.count > 1
    work = count_work(groups, validating)
    with jax.enable_x64(True), progress_bar(work, "fits", progress) as tick:
        errors = cross_validate(groups, tick) if validating else {}
        if lam is None:
            lam = min(errors, key=errors.__getitem__, default=_LAM_WITHOUT_VALIDATION)
        fit = fit_groups(groups, lam, tick)
    estimate, plain = fit.estimate, baseline(steps, discount)
    value, second = float(fit.start @ estimate.weights), float(fit.start @ estimate.moment_weights)
    variance, off_policy = second - value**2, bool(np.abs(steps.rho - 1).max() > 1e-9)
    fitted = variance >= -1e-9 * abs(second)
    observable = not off_policy and plain.missing < 0.05 and plain.interval is not None
    std = (
        max(variance, 0) ** 0.5
        if fitted
        else float(plain.returns.std(ddof=1))
        if observable
        else None
    )
    found: dict[str, Any] = {
        "value": value,
        "interval": jackknife_interval(value, fit),
        "return_std": std,
        "episodes": len(plain.returns),
        "transitions": len(steps.rewards),
        "truncated_episodes": int(steps.truncated.sum()),
        "discount": float(discount),
        "lam": float(lam),
        "lam_errors": errors,
        "baseline": {
            "method": "importance sampling" if off_policy else "Monte Carlo",
            "value": plain.value,
            "interval": plain.interval,
        },
        "off_policy": off_policy,
        "effective_episodes": plain.effective_episodes,
        "effective_transitions": float(steps.rho.sum() ** 2 / (steps.rho @ steps.rho)),
        "largest_ratio": float(steps.rho.max()),
        "features": encoder.width,
        "rank": int(estimate.rank),
        "condition": float(estimate.condition),
    }
    notes = [*log.notes, encoder.describe()]
    if plain.missing >= 0.01:
        notes.append(
            f"The baseline stops at each cut, so it lacks {plain.missing:.0%} of the future."
        )
    return Evaluation(
        **found,
        notes=notes,
        warnings=list(doubts(found, steps, fit, plain, fitted)),
        estimate=Predictor(encoder, estimate.weights, estimate.moment_weights),
        returns=plain.returns,
    )
