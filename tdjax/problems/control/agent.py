"""One step of control: act, choose the next action, and give the learner the transition."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.learner import Estimate, Learner
from tdjax.core.sparse import Sparse
from tdjax.core.stepping import take_step
from tdjax.core.transition import Transition, densified
from tdjax.features.arrays import outer
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import are_defined
from tdjax.features.state_action import in_block, sparse_in_block
from tdjax.learners.schedules import StepSize, step_size
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like
from tdjax.numerics.ties import random_argmax
from tdjax.problems.control.action_values import (
    action_values,
    epsilon_greedy_action,
    epsilon_greedy_probabilities,
)
from tdjax.problems.control.scores import Scores
from tdjax.problems.environments.environment import Environment
from tdjax.problems.simulation import calls
from tdjax.problems.simulation.faults import Cause, Fault
from tdjax.problems.simulation.noise import Noise
from tdjax.problems.simulation.trajectory import blank_if

Target = Literal["sampled", "expected", "greedy"]
StateFeatures = Float[Array, " feature"] | Sparse


class Decision(NamedTuple):
    """A state of the environment, its features, and the action chosen there."""

    state: PyTree
    features: StateFeatures
    action: Int[Array, ""]


class AgentState(NamedTuple):
    learner_state: PyTree
    decision: Decision
    steps: Count
    scores: Scores
    fault: Fault


class Agent(eqx.Module):
    """A learner that acts ε-greedily. The other attributes are those of `Control`."""

    learner: Learner
    environment: Environment
    feature_map: FeatureMap
    target: Target = eqx.field(static=True)
    epsilon: StepSize
    discount: Float[ArrayLike, ""]
    time_limit: Float[ArrayLike, ""] | None

    def init(self, learner_state: PyTree, key: PRNGKeyArray, noise: Noise) -> AgentState:
        estimate, steps = self.learner.estimate(learner_state), Count.of(0)
        state = calls.reset(self.environment, key)
        decision = self._decide(estimate, state, steps, noise)[0]
        cause = jnp.where(are_defined(decision.features), 0, Cause.RESET_OBSERVATION.value)
        fault = Fault.of(cause, 0, 0, self._observe(state))
        return AgentState(learner_state, decision, steps, Scores.zero(noise.action.dtype), fault)

    def step(self, agent: AgentState, noise: Noise, traceless: bool = False) -> AgentState:
        here, steps = agent.decision, agent.steps.plus(1)
        outcome = calls.step(self.environment, here.state, here.action, noise.step_key)
        reward = like(outcome.reward, agent.scores.reward)
        scores = agent.scores.after_step(reward, steps)
        outcome = outcome.limited(scores.episode_length, self.time_limit)

        # Every action value is read before the update, which can then change the weights in place.
        estimate = self.learner.estimate(agent.learner_state)
        there, values = self._decide(estimate, outcome.state, steps, noise)
        next_features, cuts_trace = self._bootstrap(there, values, outcome.terminated, steps, noise)
        transition = Transition(
            features=self._with_action(here.features, here.action),  # pyright: ignore[reportArgumentType]
            reward=reward,
            next_features=next_features,  # pyright: ignore[reportArgumentType]
            discount=jnp.where(outcome.terminated, 0, like(self.discount, reward)),
            last=outcome.ended | cuts_trace,
        )

        if _expects_arrays(self.learner):
            transition = densified(transition, reward.dtype)

        fault = agent.fault
        for cause, found, state in (
            (Cause.REWARD, ~jnp.isfinite(reward), here.state),
            (
                Cause.STEP_OBSERVATION,
                ~(outcome.terminated | are_defined(there.features)),
                there.state,
            ),
        ):
            fault = fault.unless_first(found, cause, steps.low, here.action, self._observe(state))

        def restart() -> tuple[Decision, Scores, Fault]:
            state = calls.reset(self.environment, noise.reset_key)
            first = self._decide(estimate, state, steps, noise)[0]
            found, details = ~are_defined(first.features), (steps.low, 0, self._observe(state))
            noted = fault.unless_first(found, Cause.RESET_OBSERVATION, *details)
            return first, scores.after_episode(), noted

        following = lax.cond(outcome.ended, restart, lambda: (there, scores, fault))
        learner_state = take_step(self.learner, agent.learner_state, transition, traceless)
        return AgentState(learner_state, following[0], steps, *following[1:])

    def _decide(
        self, estimate: Estimate, state: PyTree, steps: Count, noise: Noise
    ) -> tuple[Decision, Float[Array, " action"]]:
        features = calls.features_of(self.environment, self.feature_map, self._observe(state))
        if not isinstance(features, Sparse):
            features = like(features, estimate.weights)
        values = action_values(estimate, features, self.environment.num_actions)
        action = epsilon_greedy_action(values, self._epsilon(steps, values), noise)
        return Decision(state, features, action), values

    def _bootstrap(
        self,
        there: Decision,
        values: Float[Array, " action"],
        terminated: Bool[Array, ""],
        steps: Count,
        noise: Noise,
    ) -> tuple[StateFeatures, Bool[ArrayLike, ""]]:
        """φ′ for this `target`, and whether the trace is cleared after the step."""
        features = blank_if(terminated, there.features)
        if self.target == "sampled":
            return self._with_action(features, there.action), False
        if self.target == "greedy":
            is_greedy = values[there.action] == values.max()
            greedy = jnp.where(is_greedy, there.action, random_argmax(values, noise.action))
            return self._with_action(features, greedy), ~is_greedy
        policy = epsilon_greedy_probabilities(values, self._epsilon(steps, values))
        policy = jnp.where(terminated, 0, policy)
        if not isinstance(features, Sparse):
            return outer(policy, features), False
        every = sparse_in_block(features, jnp.arange(len(policy), dtype=jnp.int32), len(policy))
        shares = jnp.broadcast_to(policy[:, None], every.indices.shape)
        return Sparse(every.indices.ravel(), every.size, shares.ravel()), False

    def _epsilon(self, steps: Count, values: Float[Array, " action"]) -> Float[Array, ""]:
        return jnp.minimum(step_size(self.epsilon, steps, values), 1)

    def _with_action(self, features: StateFeatures, action: Int[Array, ""]) -> StateFeatures:
        """φ(s) ⊗ onehot(a)."""
        if isinstance(features, Sparse):
            return sparse_in_block(features, action, self.environment.num_actions)
        return in_block(features, action, self.environment.num_actions)

    def _observe(self, state: PyTree) -> PyTree:
        return calls.observe(self.environment, state)


def _expects_arrays(learner: Learner) -> bool:
    """Whether a user's subclass has its own `step`, and has only inherited `takes_sparse`."""
    own = [vars(kind) for kind in type(learner).__mro__ if not kind.__module__.startswith("tdjax.")]
    return any("step" in each for each in own) and not any("takes_sparse" in each for each in own)
