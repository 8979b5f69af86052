"""Transitions from arrays: a list of episodes, a padded block of them, or one flat log."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from tdjax.core.checks import check_count
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.transition import Transition
from tdjax.data.steps import Steps

BatchMap = Callable[[Any], Any]


def from_episodes(
    observations: Any,
    rewards: Any,
    *,
    discount: float,
    terminated: Any = None,
    lengths: Any = None,
    rho: Any = None,
    feature_map: BatchMap | None = None,
) -> Transition:
    """Transitions from episodes, each with T + 1 observations and T rewards.

    Args:
        observations: an array for each episode, or one array shaped (episodes, T + 1, ...).
        rewards: likewise; reward t follows the action taken at observation t.
        discount: γ.
        terminated: required. True where an episode reached its natural end, and False where it
            was cut off: one flag for each episode, or one for all.
        lengths: each episode's T, if the arrays are padded. The padding may hold anything.
        rho: importance ratios, laid out as the rewards are.
        feature_map: a function of a batch of observations. Without it they are the features.

    >>> import tdjax as td
    >>> data = td.data.from_episodes(
    ...     [[1, 2, 3], [7, 8]], [[0, 1], [5]], terminated=[True, False], discount=0.5
    ... )
    >>> print(data.features[:, 0], data.discount, data.last)
    [1. 2. 7.] [0.5 0.  0.5] [False  True  True]
    """
    if terminated is None:
        raise InputError(
            "The arrays do not say how the episodes ended. Give terminated=True if each reached "
            "its natural end, False if each was cut off, or one such flag for each episode."
        )
    count = _count_episodes("observations", observations)
    optional = {"lengths": lengths, "rho": rho}
    given = {"rewards": rewards} | {name: x for name, x in optional.items() if x is not None}
    for name, value in given.items():
        if (entries := _count_episodes(name, value)) != count:
            raise InputError(
                f"{name} has {entries} entries, but observations has {count} episodes. "
                "Give one entry for each episode."
            )
    terminated = _flags("terminated", terminated, count, "episode")
    episodes = []
    for i in range(count):
        length = None
        if lengths is not None:
            length = check_count(f"lengths[{i}]", np.asarray(lengths[i]).tolist())
        ratios = None if rho is None else rho[i]
        episodes.append(
            episode_steps(
                f"episode {i}", observations[i], rewards[i], terminated[i], ratios, length
            )
        )
    return concatenate(episodes).transitions(feature_map, discount)


def from_flat(
    observations: Any,
    rewards: Any,
    terminated: Any = None,
    truncated: Any = None,
    *,
    discount: float,
    next_observations: Any = None,
    rho: Any = None,
    feature_map: BatchMap | None = None,
) -> Transition:
    """Transitions from arrays with one row for each step, as in D4RL.

    Args:
        observations: where each step starts.
        rewards: what each step earns.
        terminated: required. True where a step ends its episode naturally; False for none.
        truncated: required. True where an episode is cut off after the step; False for none. The
            last row counts as one. Where both flags are set, the step terminates.
        discount: γ.
        next_observations: where each step leads. By default that is the next row, so a step
            that times out leads nowhere known: it is left out, and the step before is the last.
        rho: the importance ratio of each row's action.
        feature_map: a function of a batch of observations. Without it they are the features.

    >>> import tdjax as td
    >>> data = td.data.from_flat([1, 2, 7], [0, 1, 5], [0, 0, 1], [0, 1, 0], discount=0.5)
    >>> print(data.features[:, 0], data.discount, data.last)
    [1. 7.] [0.5 0. ] [ True  True]
    """
    for name, value in {"terminated": terminated, "truncated": truncated}.items():
        if value is None:
            raise InputError(
                f"Without {name}, the arrays do not say where and how episodes end. Give a flag "
                f"for each row, or {name}=False if there are none."
            )
    here = _numbers("observations", observations)
    rows = len(here)
    rewards = _column("rewards", rewards, rows)
    rho = np.ones(rows) if rho is None else _column("rho", rho, rows)
    terminated = _flags("terminated", terminated, rows, "row")
    truncated = _flags("truncated", truncated, rows, "row")
    truncated[-1] = True
    truncated &= ~terminated
    if next_observations is None:
        there, kept = np.roll(here, -1, axis=0), ~truncated
        truncated = np.append(truncated[1:], False) & ~terminated
        if not kept.any():
            raise InputError(
                "Every row times out, so no step has a known next state. Give next_observations."
            )
    else:
        there, kept = _numbers("next_observations", next_observations), np.ones(rows, bool)
        if there.shape != here.shape:
            raise InputError(
                f"next_observations has shape {there.shape}, but observations has shape "
                f"{here.shape}. Give both the same shape."
            )
    there = np.where(terminated.reshape(-1, *[1] * (here.ndim - 1)), here, there)
    _check_finite("observations", here, "row")
    _check_finite("rewards", np.where(kept, rewards, 0), "row")
    _check_ratios(np.where(kept, rho, 1), "row")
    if next_observations is not None:
        _check_finite("next_observations", there, "row")
        truncated |= _unmarked_ends(here, there, terminated | truncated)
    steps = Steps(here, rewards, there, terminated, truncated, rho)
    return Steps(*(field[kept] for field in steps)).transitions(feature_map, discount)


def episode_steps(
    name: str,
    observations: Any,
    rewards: Any,
    terminated: bool,
    rho: Any = None,
    length: int | None = None,
) -> Steps:
    """One episode, checked. Errors call it `name`, and whatever lies past `length` is padding."""
    seen = _numbers(f"observations of {name}", observations)
    rewards = _column(f"rewards of {name}", rewards)
    rho = np.ones(len(rewards)) if rho is None else _column(f"rho of {name}", rho, len(rewards))
    if length is not None:
        if length > len(rewards):
            raise InputError(
                f"The length of {name} is {length}, but it has {len(rewards)} rewards. "
                "Count its steps, not its observations."
            )
        seen, rewards, rho = seen[: length + 1], rewards[:length], rho[:length]
    if len(seen) != len(rewards) + 1:
        raise InputError(
            f"There are {len(seen)} observations and {len(rewards)} rewards in {name}. Give one "
            "more observation than rewards, by including the final one, or use from_flat."
        )
    if terminated:  # The final observation plays no part, and may be one that no map accepts.
        seen = np.concatenate([seen[:-1], seen[-2:-1]])
    _check_finite("observations", seen, f"{name}, step")
    _check_finite("rewards", rewards, f"{name}, step")
    _check_ratios(rho, f"{name}, step")
    last = np.arange(len(rewards)) == len(rewards) - 1
    return Steps(seen[:-1], rewards, seen[1:], last & terminated, last & (not terminated), rho)


def concatenate(episodes: list[Steps]) -> Steps:
    first = episodes[0].observations.shape[1:]
    for i, episode in enumerate(episodes):
        if episode.observations.shape[1:] != first:
            raise InputError(
                f"An observation has shape {episode.observations.shape[1:]} in episode {i}, but "
                f"{first} in episode 0. Give every observation the same shape."
            )
    return Steps(*(np.concatenate(field) for field in zip(*episodes)))


def as_one_array(observation: Any, leading: int, library: Any = np) -> Any:
    """A copy, with the parts of a tuple or dictionary (by sorted key) side by side in a vector."""
    if isinstance(observation, Mapping):
        observation = tuple(observation[key] for key in sorted(observation))
    if not isinstance(observation, tuple):
        return library.array(observation)
    parts = [as_one_array(part, leading, library) for part in observation]
    return library.concatenate([part.reshape(*part.shape[:leading], -1) for part in parts], -1)


def _count_episodes(name: str, value: Any) -> int:
    try:
        count = len(value)
    except TypeError:
        count = 0
    if count == 0 or isinstance(value, Mapping | str):
        raise InputError(f"{name} lists no episodes. Give a list or array with an entry for each.")
    return count


def _numbers(name: str, value: Any) -> Shaped[np.ndarray, "step ..."]:
    try:
        array = np.asarray(value)
        array = array if array.dtype.kind in "fiub" else array.astype(float)
    except (ValueError, TypeError):
        raise InputError(f"Cannot read {name}. Give a rectangular array of numbers.") from None
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"There are no steps in {name}. Give an array with at least one.")
    return array


def _column(name: str, value: Any, size: int | None = None) -> Float[np.ndarray, " step"]:
    array = _numbers(name, value)
    size = size or len(array)
    if array.shape not in ((size,), (size, 1)):
        raise InputError(f"The shape of {name} is {array.shape}. Give it the shape ({size},).")
    return array.reshape(size).astype(float)


def _flags(name: str, value: Any, size: int, unit: str) -> Bool[np.ndarray, " size"]:
    is_single = np.isscalar(value) or getattr(value, "shape", None) == ()
    flags = _column(name, np.full(size, value) if is_single else value, size)
    _refuse(name, flags, (flags != 0) & (flags != 1), unit, "Use True or False.")
    return flags == 1


def _check_finite(name: str, values: np.ndarray, place: str) -> None:
    _refuse(name, values, ~np.isfinite(values), place, "Every value that is used must be finite.")


def _check_ratios(rho: Float[np.ndarray, " step"], place: str) -> None:
    _check_finite("rho", rho, place)
    _refuse("rho", rho, rho < 0, place, "Give π(a|s)/μ(a|s), not its logarithm.")


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, place: str, remedy: str) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        raise InputError(f"{name} holds {values[index]:g} at {place} {index[0]}. {remedy}")


def _unmarked_ends(
    here: Shaped[np.ndarray, "row ..."],
    there: Shaped[np.ndarray, "row ..."],
    marked: Bool[np.ndarray, " row"],
) -> Bool[np.ndarray, " row"]:
    """Rows that lead somewhere other than the next row, which no trace may then reach."""
    joined = np.isclose(there, np.roll(here, -1, axis=0)).reshape(len(here), -1).all(1)
    unmarked = ~joined & ~marked
    if unmarked.any():
        warnings.warn(
            f"next_observations differs from the following row's observation at {unmarked.sum()} "
            f"rows that end no episode, first at row {unmarked.argmax()}. They count as truncated. "
            "Check that the rows are in order, or mark these in truncated.",
            TdjaxWarning,
            stacklevel=3,
        )
    return unmarked
