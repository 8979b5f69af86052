"""Control as a process: choose an action, take it, and give the learner the transition."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from tdjax.core.actions import Actions, any_action, clipped, form_of
from tdjax.core.agent import Agent, is_agent
from tdjax.core.contract import initial_state
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import Weights
from tdjax.core.process import Process, Step
from tdjax.core.random import Seed
from tdjax.core.sparse import FEWEST_SPARSE, Sparse
from tdjax.core.stepping import take_step
from tdjax.core.transition import Transition, with_ends_marked
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import are_defined, gives_sparse
from tdjax.learners.schedules import StepSize
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like
from tdjax.problems.control.acting import Acting, Decision, Moment, StateFeatures
from tdjax.problems.control.epsilon_greedy import EpsilonGreedyAgent, Target
from tdjax.problems.control.own_policy import Behavior, OwnPolicy, policy_arrays, read_by_act
from tdjax.problems.control.scores import Scores
from tdjax.problems.environments.environment import Environment
from tdjax.problems.simulation import calls
from tdjax.problems.simulation.faults import Cause, Fault
from tdjax.problems.simulation.noise import Noise, first_noise
from tdjax.problems.simulation.policy import Policy
from tdjax.problems.simulation.trajectory import blank_if


class Position(NamedTuple):
    """Where a run stands in one copy of the environment, and what it has earned there."""

    decision: Decision
    scores: Scores


class Progress(NamedTuple):
    """A `Step`'s progress in control: the rewards so far, and the decision that comes next.

    Attributes:
        target_scores: the rewards of the learner's own policy, which may not be the one that acts.
        policy: the arrays of an agent's state that its actions depend on.
        has_failed: whether an agent has drawn an action from a policy that was not finite.
    """

    scores: Scores
    decision: Decision
    target_scores: Scores
    policy: list[Array]
    has_failed: Bool[Array, ""] | None


class InteractionState(NamedTuple):
    """Under a behaviour policy, the agent also acts for itself in a second copy, the `target`."""

    learner_state: PyTree
    decision: Decision
    steps: Count
    scores: Scores
    fault: Fault
    target: Position | None


class Move(NamedTuple):
    position: Position
    transition: Transition
    ended: Bool[Array, ""]
    fault: Fault


@dataclasses.dataclass(frozen=True)
class Interaction(Process[InteractionState]):
    """A learner that starts from the `weights`. The other attributes are `Control`'s."""

    learner: Learner
    weights: Weights
    seed: Seed
    dtype: np.dtype
    environment: Environment
    feature_map: FeatureMap
    target: Target
    epsilon: StepSize
    behavior: Policy | None
    discount: Float[ArrayLike, ""]
    time_limit: Float[ArrayLike, ""] | None

    @property
    def actions(self) -> Actions:  # pyright: ignore[reportIncompatibleVariableOverride]
        return calls.actions_of(self.environment)

    def init(self, key: PRNGKeyArray) -> InteractionState:
        learner_state = initial_state(
            self.learner, self._num_features, self.dtype, self.weights, key, self.actions
        )
        reset_key, noise = first_noise(self.seed, self.dtype)
        state, steps = calls.reset(self.environment, reset_key), Count.of(0)
        decision = self._decide(self._acting(Moment(learner_state, steps, noise), []), state)[0]
        cause = jnp.where(are_defined(decision.features), 0, Cause.RESET_OBSERVATION.value)
        fault = Fault.of(cause, 0, any_action(self.actions), self._observe(state))
        scores = Scores.zero(self.dtype)
        target = None if self.behavior is None else Position(decision, scores)
        return InteractionState(learner_state, decision, steps, scores, fault, target)

    def step(self, state: InteractionState, noise: Noise) -> tuple[InteractionState, Step]:  # pyright: ignore[reportIncompatibleMethodOverride]
        before, here = state.learner_state, Position(state.decision, state.scores)
        now, places = Moment(before, state.steps.plus(1), noise), []
        if is_agent(self.learner):
            given = before, here.decision.features, form_of(self.actions), self.dtype
            places = read_by_act(cast(Agent, self.learner), *given)
        own = self._acting(now, policy_arrays(before, places))
        acting = own if self.behavior is None else Behavior(self.behavior, cast(OwnPolicy, own))
        there, transition, ended, fault = self._move(acting, now, here, state.fault)
        target = None
        if state.target is not None:
            target, _, _, fault = self._move(own, now, state.target, fault)

        after = take_step(self.learner, before, transition)
        progress = Progress(
            scores=there.scores,
            decision=there.decision,
            target_scores=(target or there).scores,
            policy=policy_arrays(after, places),
            has_failed=fault.cause == Cause.DIVERGENCE.value if is_agent(self.learner) else None,
        )
        step = Step(now.steps, before, with_ends_marked(transition), after, ended, progress, fault)
        return InteractionState(after, there.decision, now.steps, there.scores, fault, target), step

    def read(self, state: InteractionState) -> Estimate:
        return self.learner.estimate(state.learner_state)

    def sparse_transition(self, item: Noise) -> Transition | None:
        if self._num_features < FEWEST_SPARSE or not gives_sparse(self.feature_map):
            return None

        def example(noise: Noise) -> Transition:
            state, action = calls.reset(self.environment, noise.reset_key), any_action(self.actions)
            here, flag = Decision(state, self._features(state), action), jnp.array(False)
            outcome = calls.Outcome(state, noise.action, flag, flag)
            transition = self._transition(here, action, outcome, here.features)
            if is_agent(self.learner):
                watched = {} if self.behavior is None else {"behavior_prob": noise.action}
                return transition.with_fields(action=action, **watched)
            ahead = action, jnp.zeros(self.actions, self.dtype)
            acting = self._acting(Moment(None, Count.of(0), noise), [])
            return acting.for_learner(transition, action, ahead, flag)

        return jax.eval_shape(example, item)

    def _acting(self, now: Moment, policy: list[Array]) -> Acting:
        if is_agent(self.learner):
            agent = cast(Agent, self.learner)
            return OwnPolicy(agent, now, policy, form_of(self.actions), self.dtype)
        count = cast(int, self.actions)
        return EpsilonGreedyAgent(self.learner, now, count, self.target, self.epsilon)

    def _move(self, acting: Acting, now: Moment, position: Position, fault: Fault) -> Move:
        """Take one action, and begin a new episode if that ends one."""
        (here, scores), (_, steps, noise) = position, now
        drawn, fields, fault = acting.choose(here, self._observe(here.state), fault)
        action = clipped(drawn, self.actions)
        outcome = calls.step(self.environment, here.state, action, noise.step_key)
        reward = like(outcome.reward, scores.reward)
        scores = scores.after_step(reward, steps)
        outcome = outcome.limited(scores.episode_length, self.time_limit)

        there, ahead = self._decide(acting, outcome.state)
        transition = self._transition(here, action, outcome, there.features)
        if clash := sorted(fields.keys() & set(transition._fields)):
            raise InputError(
                f"{calls.method_name(self.environment, 'further_fields')} returns {clash[0]!r}, "
                "which an agent's transitions have already. Remove it, or give it another name."
            )
        transition = acting.for_learner(transition, action, ahead, outcome.terminated)

        for cause, found, state in (
            (Cause.REWARD, ~jnp.isfinite(reward), here.state),
            (
                Cause.STEP_OBSERVATION,
                ~(outcome.terminated | are_defined(there.features)),
                there.state,
            ),
        ):
            fault = fault.record_if_first(found, cause, steps.low, action, self._observe(state))

        def restart() -> tuple[Decision, Scores, Fault]:
            state = calls.reset(self.environment, noise.reset_key)
            first = self._decide(acting, state)[0]
            details = steps.low, any_action(self.actions), self._observe(state)
            found = ~are_defined(first.features)
            noted = fault.record_if_first(found, Cause.RESET_OBSERVATION, *details)
            return first, scores.after_episode(), noted

        there, scores, fault = lax.cond(outcome.ended, restart, lambda: (there, scores, fault))
        return Move(Position(there, scores), transition.with_fields(**fields), outcome.ended, fault)

    def _transition(
        self, here: Decision, action: Array, outcome: calls.Outcome, reached: StateFeatures
    ) -> Transition:
        """The step between the features of two states."""
        reward = jnp.asarray(outcome.reward, self.dtype)
        transition = Transition(
            features=here.features,
            reward=reward,
            next_features=blank_if(outcome.terminated, reached),
            discount=jnp.where(outcome.terminated, 0, like(self.discount, reward)),
            last=outcome.ended,
        )
        further = calls.further_fields(self.environment, here.state, action, outcome.state)
        return transition.with_fields(**further)

    def _decide(self, acting: Acting, state: PyTree) -> tuple[Decision, PyTree]:
        features = self._features(state)
        ahead = acting.choose_ahead(features)
        return Decision(state, features, ahead[0]), ahead

    @property
    def _num_features(self) -> int:
        return self.feature_map.size * (1 if is_agent(self.learner) else cast(int, self.actions))

    def _features(self, state: PyTree) -> StateFeatures:
        features = calls.features_of(self.environment, self.feature_map, self._observe(state))
        return features if isinstance(features, Sparse) else jnp.asarray(features, self.dtype)

    def _observe(self, state: PyTree) -> PyTree:
        return calls.observe(self.environment, state)
