"""Action values from a learner's estimate, and the ε-greedy policy on them."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from tdjax.core.learner import Estimate, is_linear, values_of
from tdjax.core.sparse import Sparse, dense
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import encode
from tdjax.features.state_action import in_block
from tdjax.numerics.precision import full_precision, like, precision_of
from tdjax.numerics.ties import random_argmax
from tdjax.problems.simulation.noise import Noise


def action_values(
    estimate: Estimate, features: Float[Array, "*states feature"] | Sparse, actions: int
) -> Float[Array, "*states action"]:
    """The value of φ ⊗ onehot(a) for each action a."""
    dtype = precision_of(estimate)
    if not is_linear(estimate):
        features = jnp.asarray(dense(features, dtype), dtype)[..., None, :]
        return values_of(estimate, in_block(features, jnp.arange(actions), actions))
    if not isinstance(features, Sparse):
        return jnp.asarray(features, dtype) @ estimate.weights.reshape(actions, -1).T
    features = features.astype(dtype)
    starts = jnp.arange(actions, dtype=features.indices.dtype)[:, None] * features.size
    indices = features.indices[..., None, :]
    indices += lax.broadcast_to_rank(starts, indices.ndim)
    linear = estimate if isinstance(estimate, Estimate) else Estimate(estimate.weights)
    return (features._values[..., None, :] * linear._weights_at(indices)).sum(-1)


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
