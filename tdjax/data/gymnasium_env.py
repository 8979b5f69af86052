"""Transitions from running a policy in a Gymnasium environment, single or vector."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.extras import require
from tdjax.core.random import check_seed
from tdjax.core.transition import Transition
from tdjax.data.arrays import BatchMap, as_one_array, concatenate, episode_steps
from tdjax.data.steps import Steps

Policy = Callable[[Any], Any]


def from_gymnasium(
    env: Any,
    policy: Policy,
    steps: int,
    *,
    discount: float,
    seed: int = 0,
    feature_map: BatchMap | None = None,
) -> Transition:
    """Reset an environment, and run a policy in it. The last episode is cut off.

    Args:
        env: a `gymnasium.Env`, or a `VectorEnv` in any autoreset mode. It is left open.
        policy: from an observation to an action, or to `(action, rho)`. With a vector
            environment, all three are batches.
        steps: how many transitions to take from each environment. Those of a vector
            environment come one whole stream after another.
        discount: γ.
        seed: for the first reset, and for `env.action_space.sample`.
        feature_map: a function of a batch of observations. Without it they are the features.
    """
    gymnasium = require("gymnasium", "gymnasium")
    steps, seed = check_count("steps", steps), check_seed(seed)
    check_range("discount", discount, 0, 1)
    if not isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
        raise InputError(
            f"env is a {type(env).__name__}, not a Gymnasium environment. Make one with "
            "gymnasium.make or gymnasium.make_vec."
        )
    # Offset, or the actions would repeat the random numbers of an environment with that seed.
    env.action_space.seed(seed + 2**32)
    if isinstance(env, gymnasium.Env):
        streams = [_run_single(env, policy, steps, seed)]
    else:
        with _copying_observations(env.unwrapped):
            streams = _run_vector(env, policy, steps, seed)
    episodes = [episode for stream in streams for episode in stream.episodes]
    return concatenate(episodes).transitions(feature_map, discount)


class _Stream:
    """The episodes of one environment, until it has given enough steps."""

    def __init__(self, steps: int, suffix: str = "") -> None:
        self.remaining, self.suffix = steps, suffix
        self.episodes: list[Steps] = []
        self._open: list[tuple[Any, Any, Any]] = []

    def add(
        self, here: Any, rho: Any, reward: Any, there: Any, terminated: Any, truncated: Any
    ) -> None:
        self._open.append((here, np.array(reward), np.array(rho)))
        self.remaining -= 1
        if terminated or truncated or not self.remaining:
            seen, rewards, ratios = zip(*self._open)
            name = f"episode {len(self.episodes)}{self.suffix}"
            self.episodes.append(
                episode_steps(name, [*seen, there], rewards, bool(terminated), ratios)
            )
            self._open = []


def _run_single(env: Any, policy: Policy, steps: int, seed: int) -> _Stream:
    stream = _Stream(steps)
    observation, _ = env.reset(seed=seed)
    while stream.remaining:
        here = as_one_array(observation, 0)
        action, rho = _act(policy, observation, env.action_space, ())
        observation, reward, terminated, truncated, _ = env.step(action)
        stream.add(here, rho, reward, as_one_array(observation, 0), terminated, truncated)
        if (terminated or truncated) and stream.remaining:
            observation, _ = env.reset()
    return stream


def _run_vector(env: Any, policy: Policy, steps: int, seed: int) -> list[_Stream]:
    mode = _autoreset_mode(env)
    streams = [_Stream(steps, f" of environment {i}") for i in range(env.num_envs)]
    resetting = np.zeros(env.num_envs, bool)
    final_is_fresh = []
    observations, _ = env.reset(seed=seed)
    while any(stream.remaining for stream in streams):
        here = as_one_array(observations, 1)
        actions, rho = _act(policy, observations, env.action_space, (env.num_envs,))
        observations, rewards, terminated, truncated, info = env.step(actions)
        there, ended = as_one_array(observations, 1), np.logical_or(terminated, truncated)
        for i, stream in enumerate(streams):
            if resetting[i] or not stream.remaining:
                continue
            reached = there[i]
            if mode == "SAME_STEP" and ended[i]:
                reached = _final_observation(info, i)
                if reached.ndim and not terminated[i]:
                    final_is_fresh.append(np.array_equal(reached, there[i]))
            stream.add(here[i], rho[i], rewards[i], reached, terminated[i], truncated[i])
        if mode == "NEXT_STEP":
            resetting = ended
        elif mode == "DISABLED" and ended.any():
            observations, _ = env.reset(options={"reset_mask": ended})
    # An environment in another process is beyond _copying_observations; only the symptom shows.
    if len(final_is_fresh) > 1 and all(final_is_fresh) and not hasattr(env.unwrapped, "envs"):
        warnings.warn(
            "Every episode that was cut off has the next episode's first observation as its "
            "final one. If the environment reuses its observation array, same-step autoreset has "
            "overwritten it: return a copy from step, or use another autoreset mode.",
            TdjaxWarning,
            stacklevel=3,
        )
    return streams


def _autoreset_mode(env: Any) -> str:
    # The attribute comes first: all vector environments over one class share their metadata, so
    # that holds the mode of whichever was made last.
    mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
    try:
        return require("gymnasium.vector", "gymnasium").AutoresetMode(mode).name
    except ValueError:
        raise InputError(
            f"The vector environment does not say how it resets: its autoreset mode is {mode!r}. "
            "Set env.metadata['autoreset_mode'] to a gymnasium.vector.AutoresetMode."
        ) from None


def _final_observation(info: dict[str, Any], index: int) -> np.ndarray:
    if "final_obs" not in info:
        raise InputError(
            f"Environment {index} ended under same-step autoreset, but info has no 'final_obs'. "
            "Remove the wrapper that drops it, or use another autoreset mode."
        )
    return as_one_array(info["final_obs"][index], 0)


@contextlib.contextmanager
def _copying_observations(vector: Any) -> Iterator[None]:
    """Same-step autoreset keeps the final observation uncopied, where reset can overwrite it."""
    gymnasium = require("gymnasium", "gymnasium")
    if not isinstance(vector, gymnasium.vector.SyncVectorEnv):
        yield
        return
    originals = vector.envs
    vector.envs = [
        gymnasium.wrappers.TransformObservation(env, copy.deepcopy, None) for env in originals
    ]
    try:
        yield
    finally:
        vector.envs = originals


def _act(policy: Policy, observation: Any, space: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    chosen = policy(observation)
    if not _has_ratio(chosen, space):
        return chosen, np.ones(shape)
    try:
        action, rho = chosen
        return action, np.broadcast_to(np.array(rho, float), shape)
    except (ValueError, TypeError):
        raise InputError(
            f"The policy returned the tuple {chosen!r}. Return an action, or (action, rho) with "
            f"rho of shape {shape}."
        ) from None


def _has_ratio(chosen: Any, space: Any) -> bool:
    """An action may be a tuple itself; the pair is nested one level deeper than the space."""
    while isinstance(chosen, tuple) and isinstance(getattr(space, "spaces", None), tuple):
        chosen, space = chosen[0], space.spaces[0]
    return isinstance(chosen, tuple)
