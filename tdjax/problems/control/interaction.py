"""Control as a process: act, choose the next action, and give the learner the transition."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.contract import initial_state
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import Weights
from tdjax.core.process import Process, Step
from tdjax.core.random import Seed
from tdjax.core.sparse import Sparse
from tdjax.core.stepping import FEWEST_SPARSE, take_step
from tdjax.core.transition import Transition, with_ends_marked
from tdjax.features.arrays import outer
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import are_defined, gives_sparse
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
from tdjax.problems.simulation.noise import Noise, first_noise
from tdjax.problems.simulation.trajectory import blank_if

Target = Literal["sampled", "expected", "greedy"]
StateFeatures = Float[Array, " feature"] | Sparse


class Decision(NamedTuple):
    """A state of the environment, its features, and the action chosen there."""

    state: PyTree
    features: StateFeatures
    action: Int[Array, ""]


class Progress(NamedTuple):
    """A `Step`'s progress in control: the rewards so far, and the decision that comes next."""

    scores: Scores
    decision: Decision


class InteractionState(NamedTuple):
    learner_state: PyTree
    decision: Decision
    steps: Count
    scores: Scores
    fault: Fault


@dataclasses.dataclass(frozen=True)
class Interaction(Process[InteractionState]):
    """A learner that acts ε-greedily from the `weights`. The other attributes are `Control`'s."""

    learner: Learner
    weights: Weights
    seed: Seed
    dtype: np.dtype
    environment: Environment
    feature_map: FeatureMap
    target: Target
    epsilon: StepSize
    discount: Float[ArrayLike, ""]
    time_limit: Float[ArrayLike, ""] | None

    def init(self, key: PRNGKeyArray) -> InteractionState:
        size = self.environment.num_actions * self.feature_map.size
        learner_state = initial_state(self.learner, size, self.dtype, self.weights, key)
        reset_key, noise = first_noise(self.seed, self.dtype)
        state, steps = calls.reset(self.environment, reset_key), Count.of(0)
        decision = self._decide(self.learner.estimate(learner_state), state, steps, noise)[0]
        cause = jnp.where(are_defined(decision.features), 0, Cause.RESET_OBSERVATION.value)
        fault = Fault.of(cause, 0, 0, self._observe(state))
        return InteractionState(learner_state, decision, steps, Scores.zero(self.dtype), fault)

    def step(self, agent: InteractionState, noise: Noise) -> tuple[InteractionState, Step]:  # pyright: ignore[reportIncompatibleMethodOverride]
        here, steps = agent.decision, agent.steps.plus(1)
        outcome = calls.step(self.environment, here.state, here.action, noise.step_key)
        reward = like(outcome.reward, agent.scores.reward)
        scores = agent.scores.after_step(reward, steps)
        outcome = outcome.limited(scores.episode_length, self.time_limit)

        # Every action value is read before the update, which can then change the weights in place.
        estimate = self.learner.estimate(agent.learner_state)
        there, values = self._decide(estimate, outcome.state, steps, noise)
        transition = self._transition(here, outcome, there, values, steps, noise)

        fault = agent.fault
        for cause, found, state in (
            (Cause.REWARD, ~jnp.isfinite(reward), here.state),
            (
                Cause.STEP_OBSERVATION,
                ~(outcome.terminated | are_defined(there.features)),
                there.state,
            ),
        ):
            fault = fault.record_if_first(
                found, cause, steps.low, here.action, self._observe(state)
            )

        def restart() -> tuple[Decision, Scores, Fault]:
            state = calls.reset(self.environment, noise.reset_key)
            first = self._decide(estimate, state, steps, noise)[0]
            found, details = ~are_defined(first.features), (steps.low, 0, self._observe(state))
            noted = fault.record_if_first(found, Cause.RESET_OBSERVATION, *details)
            return first, scores.after_episode(), noted

        there, scores, fault = lax.cond(outcome.ended, restart, lambda: (there, scores, fault))
        learner_state = take_step(self.learner, agent.learner_state, transition)
        return InteractionState(learner_state, there, steps, scores, fault), Step(
            taken=steps,
            before=agent.learner_state,
            transition=with_ends_marked(transition),
            state=learner_state,
            ends_episode=outcome.ended,
            progress=Progress(scores, there),
            fault=fault,
        )

    def read(self, state: InteractionState) -> Estimate:
        return self.learner.estimate(state.learner_state)

    def sparse_transition(self, item: Noise) -> Transition | None:
        def example(noise: Noise) -> Transition:
            state = calls.reset(self.environment, noise.reset_key)
            here = Decision(state, self._features(state), jnp.int32(0))
            outcome = calls.Outcome(state, noise.action, *[jnp.array(False)] * 2)
            values = jnp.zeros(self.environment.num_actions, self.dtype)
            return self._transition(here, outcome, here, values, Count.of(0), noise)

        is_wide = self.environment.num_actions * self.feature_map.size >= FEWEST_SPARSE
        return jax.eval_shape(example, item) if is_wide and gives_sparse(self.feature_map) else None

    def _transition(
        self,
        here: Decision,
        outcome: calls.Outcome,
        there: Decision,
        values: Float[Array, " action"],
        steps: Count,
        noise: Noise,
    ) -> Transition:
        reward = jnp.asarray(outcome.reward, self.dtype)
        next_features, cuts_trace = self._bootstrap(there, values, outcome.terminated, steps, noise)
        transition = Transition(
            features=self._with_action(here.features, here.action),
            reward=reward,
            next_features=next_features,
            discount=jnp.where(outcome.terminated, 0, like(self.discount, reward)),
            last=outcome.ended | cuts_trace,
        )
        further = calls.further_fields(self.environment, here.state, here.action, outcome.state)
        return transition.with_fields(**further)

    def _features(self, state: PyTree) -> StateFeatures:
        features = calls.features_of(self.environment, self.feature_map, self._observe(state))
        return features if isinstance(features, Sparse) else jnp.asarray(features, self.dtype)

    def _decide(
        self, estimate: Estimate, state: PyTree, steps: Count, noise: Noise
    ) -> tuple[Decision, Float[Array, " action"]]:
        features = self._features(state)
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
