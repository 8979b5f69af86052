"""Reasons not to trust an evaluation, in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tdjax.data.evaluation.baseline import Baseline
from tdjax.data.evaluation.fitting import Fit
from tdjax.data.steps import Steps


def doubts(
    found: dict[str, Any], steps: Steps, fit: Fit, plain: Baseline, variance_fits: bool
) -> Iterator[str]:
    value, interval, episodes = found["value"], found["interval"], found["episodes"]
    if interval is None:
        yield "There is only one episode, so there is no interval, and λ was not cross-validated."
    elif episodes < 20:
        yield f"There are only {episodes} episodes, so the interval is itself rough."
    if found["transitions"] < 10 * found["rank"]:
        yield (
            f"There are only {found['transitions'] / found['rank']:.1f} transitions for each "
            "feature, so the fit may follow noise. Use fewer features."
        )
    if found["condition"] > 1e8:
        yield (
            f"The system is badly conditioned ({found['condition']:.1e}): some features are nearly "
            "copies of others, or barely visited. Predictions away from the log may be wild. "
            "Use fewer features for those."
        )
    if count := int(fit.unvisited.sum()):
        yield (
            f"{count} state(s) or feature(s) are arrived at but never left under the target "
            "policy. The log says nothing of their value, so a default stands in for it."
        )
    if not variance_fits:
        instead = (
            "none is given" if found["return_std"] is None else "it is that of the logged returns"
        )
        yield (
            "The fitted variance of the return came out negative. As for the standard deviation, "
            f"{instead}. The features fit the return poorly: try a richer --feature-map."
        )
    yield from _about_ratios(found, steps)
    if found["discount"] < 1:
        ends = [0.0] * bool(steps.terminated.any())
        rewards = [steps.rewards.min(), steps.rewards.max(), *ends]
        low, high = (extreme(rewards) / (1 - found["discount"]) for extreme in (min, max))
        if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
            yield f"The value lies outside what the rewards allow, {low:.4g} to {high:.4g}."
    comparable = plain.missing < 0.01 and plain.effective_episodes >= 20
    if comparable and interval and plain.interval:
        margin = np.hypot(interval[1] - value, plain.interval[1] - plain.value)
        if abs(value - plain.value) > margin + (plain.missing + 1e-9) * abs(value):
            yield (
                f"The estimate disagrees with the {found['baseline']['method']} one by more than "
                "noise. The features probably cannot hold the value, and the interval does not "
                "cover that bias. Try a richer --feature-map, or --lam 1."
            )
    if plain.missing > 0.3:
        yield (
            f"About {plain.missing:.0%} of the discounted future lies past where the episodes were "
            "cut off, so the value leans on the features' extrapolation."
        )


def _about_ratios(found: dict[str, Any], steps: Steps) -> Iterator[str]:
    if not found["off_policy"]:
        return
    rho, count = steps.rho, len(steps.rho)
    if abs(rho.mean() - 1) > max(0.02, 4 * rho.std() / count**0.5):
        yield (
            f"The ratios average {rho.mean():.3g}, and should average 1. Either the probabilities "
            "are wrong or a step off, or the target takes actions that the log lacks."
        )
    if found["effective_transitions"] < max(100, 0.05 * count) or rho.max() > 0.05 * rho.sum():
        yield (
            f"The policies are far apart: the {count:,} transitions count as "
            f"{found['effective_transitions']:,.0f}, and the largest ratio is {rho.max():.3g}. "
            "Neither the value nor its interval should be trusted."
        )
    elif found["effective_episodes"] < min(20, found["episodes"] / 2):
        yield (
            f"Weighted whole, the episodes count as {found['effective_episodes']:.1f}. Importance "
            "sampling cannot check the estimate, which rests on the features alone."
        )
