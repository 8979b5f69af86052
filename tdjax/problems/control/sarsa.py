"""SARSA(λ): an environment, an ε-greedy policy and any learner, in one step function."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from tdjax.core import random
from tdjax.core.checks import as_leaf, check_count, check_range
from tdjax.core.contract import check_learner, checked_step, initial_state
from tdjax.core.count import Count
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate
from tdjax.core.precision import cast, full_precision, like
from tdjax.core.problem import Metric, Problem, Stream
from tdjax.core.random import Seed, Use
from tdjax.core.schedules import StepSize, as_step_size, check_step_size, step_size
from tdjax.core.transition import Transition
from tdjax.problems.control.environment import Environment
from tdjax.problems.features import FeatureMap, in_block

_MEMORY = 200


class Noise(NamedTuple):
    """The chance in one step: the same for every learner and setting."""

    explore: Float[Array, ""]
    action: Float[Array, ""]
    key: UInt32[Array, " 2"]


class Chance(Stream):
    policy: random.Source
    environment: random.Source
    dtype: Any = eqx.field(static=True)

    def take(self, cursor: Count, steps: int) -> tuple[Count, Noise]:
        keys = jnp.stack(random.step_bits(self.environment, cursor, steps), -1)
        draws = random.step_uniforms(self.policy, cursor, steps, self.dtype)
        return cursor.plus(steps), Noise(*draws, keys)


class Agent(NamedTuple):
    learning: Any
    situation: Any
    features: Float[Array, " feature"]
    action: Int[Array, ""]
    reward: Float[Array, ""]
    recent_reward: Float[Array, ""]
    steps: Count


class ControlEstimate(Estimate):
    """Action values, a block of weights for each action, and what the agent has been earning."""

    _reward: Float[Array, ""]
    _recent_reward: Float[Array, ""]


class Sarsa(Problem):
    """Control as a problem: the learner is given φ(s) ⊗ onehot(a), and acts ε-greedily on it.

    In a sweep the result is the `reward` per step, by default over the last tenth of the run.
    Curves show its moving average over about 200 steps.

    Attributes:
        environment: see `Environment`.
        feature_map: a map of its observations. A random one is drawn anew for each seed.
        epsilon: the chance of a random action: a number or a schedule.
        discount: what the learner is told. Average-reward learners ignore it.
        initial_spread: θ₀ is uniform within ± this, and drawn for each seed.
    """

    environment: Environment
    feature_map: FeatureMap
    epsilon: StepSize = eqx.field(converter=as_step_size, default=0.1)
    discount: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0, kw_only=True)
    initial_spread: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.5, kw_only=True)

    metrics: ClassVar[Mapping[str, Metric]] = {"reward": lambda estimate, _: estimate._reward}
    curve_metrics: ClassVar[Mapping[str, Metric]] = {
        "reward": lambda estimate, _: estimate._recent_reward
    }
    score_name: ClassVar[str] = "reward"
    higher_is_better: ClassVar[bool] = True
    default_window: ClassVar[float | None] = 0.1

    def __check_init__(self) -> None:
        if not isinstance(self.environment, Environment):
            raise InputError(
                f"environment is a {type(self.environment).__name__}. Give an instance of a "
                "subclass of td.Environment."
            )
        if not isinstance(self.feature_map, FeatureMap):
            raise InputError("feature_map must be a map of observations, from td.features.")
        check_step_size("epsilon", self.epsilon)
        if not isinstance(self.epsilon, eqx.Module):
            check_range("epsilon", self.epsilon, 0, 1)
        check_range("discount", self.discount, 0, 1)
        check_range("initial_spread", self.initial_spread, 0)

    def run(self, learner: Any, steps: int, seed: Seed = 0) -> tuple[Any, Float[Array, " step"]]:
        """One run, as in a sweep: the learner's last estimate, and the reward of every step."""
        check_learner(learner)
        seed = random.as_seed(seed)
        return _run(self, cast(learner, self.dtype), seed, check_count("steps", steps))

    @property
    def num_features(self) -> int:
        return self.environment.num_actions * self.feature_map.size

    def draw(self, seed: Seed = 0) -> "Sarsa":
        return eqx.tree_at(lambda problem: problem.feature_map, self, self.feature_map.redraw(seed))

    def stream(self, seed: Seed) -> Chance:
        sources = (random.source(seed, use) for use in (Use.STEPS, Use.RESTARTS))
        return Chance(Count.of(0), *sources, self.dtype)  # pyright: ignore[reportCallIssue]

    def start_weights(self, seed: Seed) -> Float[Array, " feature"]:
        (draws,) = random.uniforms(seed, Use.WEIGHTS, self.dtype, (self.num_features,))
        return like(self.initial_spread, draws) * (2 * draws - 1)

    def init(self, learner: Any, weights: Any, seed: Seed) -> Agent:
        learning = initial_state(learner, self.num_features, self.dtype, weights)
        reset_key, policy_key = jax.random.split(random.key_for(seed, Use.START))
        situation = self.environment.reset(reset_key)
        explore, pick = jax.random.uniform(policy_key, (2,), jnp.float32).astype(self.dtype)
        noise, zero = Noise(explore, pick, jnp.zeros(2, jnp.uint32)), jnp.zeros((), self.dtype)
        weights = learner.estimate(learning).weights
        features, action = self._choose(weights, situation, Count.of(0), noise)
        return Agent(learning, situation, features, action, zero, zero, Count.of(0))

    def step(self, learner: Any, state: Agent, item: Noise, traceless: bool = False) -> Agent:
        key = jax.random.wrap_key_data(item.key, impl="threefry2x32")
        situation, reward, *ends = self.environment.step(state.situation, state.action, key)
        terminated, truncated = (*ends, False, False)[:2]
        reward, steps = like(reward, state.reward), state.steps.plus(1)
        weights, actions = learner.estimate(state.learning).weights, self.environment.num_actions
        choice = self._choose(weights, situation, steps, item)
        transition = Transition(
            in_block(state.features, state.action, actions),
            reward,
            in_block(*choice, actions),
            jnp.where(terminated, 0, like(self.discount, reward)),
            last=truncated,
        )
        if ends:
            fresh = self.environment.reset(jax.random.fold_in(key, 2**31 - 1))
            restart = (fresh, self._choose(weights, fresh, steps, item))
            situation, choice = _select(terminated | truncated, restart, (situation, choice))
        memory = jnp.minimum(steps.as_float(reward.dtype), _MEMORY)
        recent = state.recent_reward + (reward - state.recent_reward) / memory
        learning = learner.step(state.learning, transition)
        return Agent(learning, situation, choice[0], choice[1], reward, recent, steps)

    def estimate(self, learner: Any, state: Agent) -> ControlEstimate:
        weights = learner.estimate(state.learning).weights
        return ControlEstimate(weights, state.reward, state.recent_reward)

    def _choose(
        self, weights: Array, situation: Any, done: Count, noise: Noise
    ) -> tuple[Array, Array]:
        features = like(self.feature_map(self.environment.observe(situation)), weights)
        actions = self.environment.num_actions
        greedy = lax.argmax(weights.reshape(actions, -1) @ features, 0, jnp.int32)
        any_action = jnp.minimum((noise.action * actions).astype(jnp.int32), actions - 1)
        exploring = noise.explore < step_size(self.epsilon, done, weights)
        return features, jnp.where(exploring, any_action, greedy)


def _select(condition: Bool[ArrayLike, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


@eqx.filter_jit
def _run(problem: Sarsa, learner: Any, seed: Seed, steps: int) -> tuple[Any, Array]:
    def step(agent: Agent, noise: Noise) -> tuple[Agent, Array]:
        agent = checked_step(learner, agent, drawn.step(learner, agent, noise))
        return agent, agent.reward

    with full_precision():
        drawn = problem.draw(seed)
        agent = drawn.init(learner, drawn.start_weights(seed), seed)
        agent, rewards = lax.scan(step, agent, drawn.stream(seed).take(Count.of(0), steps)[1])
        return learner.estimate(agent.learning), rewards
