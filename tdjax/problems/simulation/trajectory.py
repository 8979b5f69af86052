"""Running a fixed policy in an environment."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from tdjax.core.actions import clipped
from tdjax.core.distributions import Categorical, covers
from tdjax.core.errors import InputError
from tdjax.core.problem import Stream
from tdjax.core.random import Seed
from tdjax.core.sparse import FEWEST_SPARSE, Sparse, dense
from tdjax.core.transition import ActionTransition, Transition
from tdjax.engine import loop
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import are_defined
from tdjax.numerics.count import Count
from tdjax.numerics.precision import float_dtype, like
from tdjax.problems.environments.environment import Environment
from tdjax.problems.simulation import calls
from tdjax.problems.simulation.faults import Cause, Fault, raise_fault
from tdjax.problems.simulation.noise import Noise, NoiseStream, first_noise
from tdjax.problems.simulation.policy import Policy
from tdjax.tracing.retrace import call_compiled

# A rollout of whole episodes simulates this many steps at a time, and then the last number again.
_PIECES = (2**10, 2**13, 2**16)


class Trajectory(NamedTuple):
    """What a policy did, step by step. After an episode ends, the next step starts a new one."""

    observations: PyTree
    actions: Int[Array, " step"] | Float[Array, "step *action"]
    rewards: Float[Array, " step"]
    next_observations: PyTree
    terminated: Bool[Array, " step"]
    truncated: Bool[Array, " step"]

    @property
    def lengths(self) -> Int[np.ndarray, " episode"]:
        """The number of steps in each episode that ended."""
        return np.diff(np.flatnonzero(self.terminated | self.truncated), prepend=-1)

    @property
    def returns(self) -> Float[np.ndarray, " episode"]:
        """The sum of the rewards, without discount, in each episode that ended."""
        episodes = np.split(np.asarray(self.rewards), np.cumsum(self.lengths))[:-1]
        return np.array([rewards.sum() for rewards in episodes], self.rewards.dtype)


class Cursor(NamedTuple):
    state: PyTree
    episode_length: Int[Array, ""]
    steps: Count
    fault: Fault


class Simulation(eqx.Module):
    """An environment, the policy to evaluate, and the policy that acts, if that is another."""

    environment: Environment
    feature_map: FeatureMap
    policy: Policy
    behavior: Policy | None = None
    discount: ArrayLike = 1.0
    time_limit: ArrayLike | None = None

    def start(self, seed: Seed) -> Cursor:
        state = calls.reset(self.environment, first_noise(seed, float_dtype())[0])
        action, seen = calls.first_action(self.environment), calls.observe(self.environment, state)
        fault = Fault.of(Cause.NONE.value, 0, action, seen)
        return Cursor(state, jnp.int32(0), Count.of(0), fault)

    def step(self, cursor: Cursor, noise: Noise) -> tuple[Cursor, tuple[Trajectory, Transition]]:
        environment, steps = self.environment, cursor.steps.plus(1)
        observation = calls.observe(environment, cursor.state)
        target = acting = self.policy(observation, noise.policy_key, self.behavior is not None)
        if self.behavior is not None:
            acting = self.behavior(observation, noise.policy_key, for_ratios=True)
        drawn, length = acting._draw(noise.policy_key, noise.action), cursor.episode_length + 1
        action = clipped(drawn, calls.actions_of(environment))
        outcome = calls.step(environment, cursor.state, action, noise.step_key)
        outcome = outcome.limited(length, self.time_limit)
        reached = calls.observe(environment, outcome.state)
        features, next_features = (self._features(each) for each in (observation, reached))

        fault = cursor.fault
        for cause, found, seen in (
            (Cause.RESET_OBSERVATION, ~are_defined(features), observation),
            (Cause.POLICY, ~target._is_valid(), observation),
            (Cause.BEHAVIOR, ~acting._is_valid(), observation),
            (
                Cause.COVERAGE,
                jnp.array(False) if acting is target else ~covers(acting, target),
                observation,
            ),
            (Cause.REWARD, ~jnp.isfinite(outcome.reward), observation),
            (Cause.STEP_OBSERVATION, ~outcome.terminated & ~are_defined(next_features), reached),
        ):
            fault = fault.record_if_first(found, cause, steps.low, action, seen)

        one = like(1, outcome.reward)
        transition = Transition(
            features=features,
            # Where no error can be raised, as under `jit`, a fault must still show.
            reward=jnp.where(fault.cause == 0, outcome.reward, jnp.nan),
            next_features=blank_if(outcome.terminated, next_features),
            discount=jnp.where(outcome.terminated, 0, like(self.discount, one)),
            rho=one if acting is target else target._prob(drawn) / acting._prob(drawn),
            last=outcome.ended,
        )
        if isinstance(target, Categorical):
            transition = ActionTransition(*transition, target._prob(action))
        if further := calls.further_fields(environment, cursor.state, action, outcome.state):
            transition = transition.with_fields(**further)
        state, length = lax.cond(
            outcome.ended,
            lambda: (calls.reset(environment, noise.reset_key), jnp.int32(0)),
            lambda: (outcome.state, length),
        )
        row = Trajectory(observation, action, outcome.reward, reached, *outcome[2:])
        return Cursor(state, length, steps, fault), (row, transition)

    def _features(self, observation: PyTree) -> Float[Array, " feature"] | Sparse:
        features = calls.features_of(self.environment, self.feature_map, observation)
        is_wide = isinstance(features, Sparse) and features.size >= FEWEST_SPARSE
        return features if is_wide else jnp.asarray(dense(features, float), float)


class SimulationStream(Stream):
    """The transitions of a simulation, for one seed."""

    simulation: Simulation
    noise: NoiseStream

    def __init__(self, simulation: Simulation, seed: Seed) -> None:
        self.simulation, self.noise = simulation, NoiseStream(seed, float_dtype())
        self.start = simulation.start(seed)

    def take(self, cursor: Cursor, steps: int) -> tuple[Cursor, Transition]:
        return self._scan(cursor, steps, 1)

    def trajectory(self, cursor: Cursor, steps: int) -> tuple[Cursor, Trajectory]:
        return self._scan(cursor, steps, 0)

    def _scan(self, cursor: Cursor, steps: int, kept: int) -> tuple[Cursor, PyTree]:
        def step(_: None, cursor: Cursor, noise: Noise) -> tuple[Cursor, PyTree]:
            cursor, outputs = self.simulation.step(cursor, noise)
            return cursor, outputs[kept]

        return loop.scan(step, None, cursor, self.noise.take(cursor.steps, steps)[1])


def blank_if(blank: Bool[Array, ""], features: Array | Sparse) -> Array | Sparse:
    """No features where `blank`. A terminal state needs none, and the map may have none for it."""
    if isinstance(features, Sparse):
        return Sparse(jnp.where(blank, -1, features.indices), features.size)
    return jnp.where(blank, 0, features)


def roll_out_steps(simulation: Simulation, seed: Seed, steps: int) -> Trajectory:
    return _continue(simulation, seed, None, steps)[1]


def roll_out_episodes(simulation: Simulation, seed: Seed, episodes: int, limit: int) -> Trajectory:
    """Simulate piece by piece until enough episodes have ended, and drop the steps after that."""
    cursor, pieces, ended = None, [], np.zeros(0, bool)
    while True:
        steps = _PIECES[min(len(pieces), len(_PIECES) - 1)]
        cursor, piece = _continue(simulation, seed, cursor, steps, check=False)
        pieces.append(piece)
        ended = np.append(ended, piece.terminated | piece.truncated)
        bounds = np.append(np.flatnonzero(ended) + 1, len(ended))[:episodes]
        if int(cursor.fault.step) <= bounds[-1]:
            raise_fault(cursor.fault, simulation.environment, simulation.feature_map)
        if np.diff(bounds, prepend=0).max() > limit:
            raise InputError(
                f"An episode of this policy did not end within {limit:,} steps. Set the problem's "
                "time_limit, raise episode_limit, or ask for steps in place of episodes."
            )
        if ended.sum() >= episodes:
            break
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: bounds[-1]], *pieces)


def _continue(
    simulation: Simulation, seed: Seed, cursor: Cursor | None, steps: int, check: bool = True
) -> tuple[Cursor, Trajectory]:
    def simulate(arrays: PyTree, seed: Seed, cursor: Cursor | None) -> tuple[Cursor, Trajectory]:
        stream = SimulationStream(eqx.combine(arrays, rest), seed)
        return stream.trajectory(stream.start if cursor is None else cursor, steps)

    arrays, rest = eqx.partition(simulation, eqx.is_array)
    cursor, trajectory = call_compiled(simulate, arrays, seed, cursor)
    if check:
        raise_fault(cursor.fault, simulation.environment, simulation.feature_map)
    return cursor, trajectory
