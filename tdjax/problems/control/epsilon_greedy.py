"""The agent that any learner becomes when it acts ε-greedily on its own action values."""

import dataclasses
import functools
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from tdjax.core.learner import Estimate, Learner, is_linear, values_of
from tdjax.core.rows import row_values
from tdjax.core.sparse import Sparse, dense
from tdjax.core.transition import Transition
from tdjax.features.arrays import outer
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import encode
from tdjax.features.state_action import in_block, sparse_in_block
from tdjax.learners.schedules import StepSize, step_size
from tdjax.numerics.precision import full_precision, like, precision_of
from tdjax.numerics.ties import random_argmax
from tdjax.problems.control.acting import Acting, Choice, Decision, Moment, StateFeatures
from tdjax.problems.simulation.faults import Fault
from tdjax.problems.simulation.noise import Noise

Target = Literal["sampled", "expected", "greedy"]


def action_values(
    estimate: Estimate, features: Float[Array, "*states feature"] | Sparse, actions: int
) -> Float[Array, "*states action"]:
    """The value of φ ⊗ onehot(a) for each action a."""
    if is_linear(estimate):
        return row_values(estimate, features, actions)
    dtype = precision_of(estimate)
    features = jnp.asarray(dense(features, dtype), dtype)[..., None, :]
    return values_of(estimate, in_block(features, jnp.arange(actions), actions))


def epsilon_greedy_action(
    values: Float[Array, " action"], epsilon: Float[Array, ""], noise: Noise
) -> Int[Array, ""]:
    # A greedy step has no other use for the draw of a random action, so that draw breaks the ties.
    greedy = random_argmax(values, noise.action)
    uniform = jnp.minimum((noise.action * len(values)).astype(jnp.int32), len(values) - 1)
    return jnp.where(noise.explore < epsilon, uniform, greedy)


def epsilon_greedy_probabilities(
    values: Float[Array, "*states action"], epsilon: Float[Array, ""]
) -> Float[Array, "*states action"]:
    """The best actions share 1 − ε evenly, and all actions share ε."""
    best = (values == values.max(-1, keepdims=True)).astype(values.dtype)
    return (1 - epsilon) * best / best.sum(-1, keepdims=True) + epsilon / values.shape[-1]


@dataclasses.dataclass(frozen=True)
class EpsilonGreedyAgent(Acting):
    """Its learner's features are φ(s) ⊗ onehot(a), so it chooses the next action before the update.

    Every action value is then read before the update too, which can change the weights in place.
    """

    learner: Learner
    now: Moment
    num_actions: int
    target: Target
    epsilon: StepSize

    def choose_ahead(self, features: StateFeatures) -> tuple[Int[Array, ""], Array]:
        values = action_values(self._estimate, features, self.num_actions)
        return epsilon_greedy_action(values, self._epsilon(values), self.now.noise), values

    def choose(self, here: Decision, observation: PyTree, fault: Fault) -> Choice:
        assert here.action is not None
        return Choice(here.action, {}, fault)

    def for_learner(
        self, transition: Transition, action: Array, ahead: PyTree, terminated: Bool[Array, ""]
    ) -> Transition:
        next_features, cuts_trace = self._bootstrap(transition.next_features, *ahead, terminated)  # pyright: ignore[reportArgumentType, reportCallIssue]
        return transition._replace(
            features=self._with_action(transition.features, action),  # pyright: ignore[reportArgumentType]
            next_features=next_features,
            last=transition.last | cuts_trace,  # pyright: ignore[reportOperatorIssue]
        )

    @functools.cached_property
    def _estimate(self) -> Estimate:
        return self.learner.estimate(self.now.learner_state)

    def _bootstrap(
        self,
        features: StateFeatures,
        action: Int[Array, ""],
        values: Float[Array, " action"],
        terminated: Bool[Array, ""],
    ) -> tuple[StateFeatures, Bool[ArrayLike, ""]]:
        """φ′ for this `target`, and whether the trace is cleared after the step."""
        if self.target == "sampled":
            return self._with_action(features, action), False
        if self.target == "greedy":
            is_greedy = values[action] == values.max()
            greedy = jnp.where(is_greedy, action, random_argmax(values, self.now.noise.action))
            return self._with_action(features, greedy), ~is_greedy
        policy = epsilon_greedy_probabilities(values, self._epsilon(values))
        policy = jnp.where(terminated, 0, policy)
        if not isinstance(features, Sparse):
            return outer(policy, features), False
        every = sparse_in_block(features, jnp.arange(len(policy), dtype=jnp.int32), len(policy))
        shares = jnp.broadcast_to(policy[:, None], every.indices.shape)
        return Sparse(every.indices.ravel(), every.size, shares.ravel()), False

    def _epsilon(self, values: Float[Array, " action"]) -> Float[Array, ""]:
        return jnp.minimum(step_size(self.epsilon, self.now.steps, values), 1)

    def _with_action(self, features: StateFeatures, action: Int[Array, ""]) -> StateFeatures:
        """φ(s) ⊗ onehot(a)."""
        if isinstance(features, Sparse):
            return sparse_in_block(features, action, self.num_actions)
        return in_block(features, action, self.num_actions)


class EpsilonGreedy(eqx.Module):
    """A learned policy. Called with observations, it returns the probability of each action."""

    estimate: Estimate
    feature_map: FeatureMap
    num_actions: int = eqx.field(static=True)
    epsilon: Float[ArrayLike, ""]

    def __call__(self, observation: PyTree) -> Float[Array, "*states action"]:
        values = self.action_values(observation)
        return epsilon_greedy_probabilities(values, like(self.epsilon, values))

    def action_values(self, observation: PyTree) -> Float[Array, "*states action"]:
        """The learned value of each action."""
        with full_precision():
            features = encode(self.feature_map, observation)
            return action_values(self.estimate, features, self.num_actions)
