"""Bad values from a user's environment or policy.

A compiled loop cannot raise an error. It records its first bad value as a `Fault`, and the error
is raised when the results reach Python.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from tdjax.core.errors import InputError
from tdjax.features.base import FeatureMap
from tdjax.problems.environments.environment import Environment
from tdjax.problems.simulation import calls
from tdjax.tracing.tracers import is_traced


class Cause(enum.IntEnum):
    NONE = 0
    RESET_OBSERVATION = 1
    POLICY = 2
    BEHAVIOR = 3
    COVERAGE = 4
    REWARD = 5
    STEP_OBSERVATION = 6


class Fault(NamedTuple):
    """A run's first bad value: its cause, the step, and the action and flattened observation."""

    cause: Int[Array, ""]
    step: UInt32[Array, ""]
    action: Int[Array, ""]
    observation: Float[Array, " input"]

    @classmethod
    def of(cls, cause: ArrayLike, step: ArrayLike, action: ArrayLike, seen: PyTree) -> "Fault":
        parts = [jnp.ravel(part).astype(float) for part in jax.tree.leaves(seen)]
        flat = jnp.concatenate([jnp.zeros(0), *parts])
        return cls(jnp.int32(cause), jnp.uint32(step), jnp.int32(action), flat)

    def record_if_first(self, found: Bool[Array, ""], cause: Cause, *details: PyTree) -> "Fault":
        """A new fault if one is `found` and none came before. `details` are the rest of `of`'s."""
        is_first = found & (self.cause == 0)
        return lax.cond(is_first, lambda: Fault.of(cause.value, *details), lambda: self)


def raise_fault(faults: Fault, environment: Environment, feature_map: FeatureMap) -> None:
    """Raise the error for the first fault, if there is one. The fields may have leading axes."""
    if is_traced(faults) or not np.any(faults.cause):
        return
    index = np.unravel_index(np.argmax(np.asarray(faults.cause) != 0), np.shape(faults.cause))
    cause, step, action, flat = (np.asarray(field)[index] for field in faults)
    observation = _unflattened(flat, environment)
    shown = jax.tree.map(lambda part: np.array2string(part, threshold=12), observation)
    if cause == Cause.REWARD:
        raise InputError(
            f"{calls.method_name(environment, 'step')} returned a reward that is NaN or infinite "
            f"at step {step}, for action {action} after the observation {shown}. Every reward "
            "must be finite."
        )
    if cause in (Cause.POLICY, Cause.BEHAVIOR):
        raise InputError(
            f"{Cause(cause).name.lower()} gave no valid choice for the observation {shown}, at "
            f"step {step}. Give probabilities that are not negative and sum to 1, or an action "
            f"from 0 to {environment.num_actions - 1}. A table needs a row for every observation."
        )
    if cause == Cause.COVERAGE:
        raise InputError(
            f"At the observation {shown}, policy may take an action that behavior never takes, so "
            "its value cannot be learned. Give behavior some probability of every such action."
        )
    source = "reset" if cause == Cause.RESET_OBSERVATION else "step"
    name, made_by = calls.observer_name(environment, source), calls.method_name(environment, source)
    origin = "" if name == made_by else f", for a state from {made_by}"
    try:
        feature_map(observation)  # Given a concrete value, the map may have its own explanation.
        remedy = (
            f"Its {type(feature_map).__name__} features are not finite. Correct the environment, "
            "or use a feature map that covers it."
        )
    except InputError as error:
        remedy = str(error)
    raise InputError(f"{name} returned the observation {shown} at step {step}{origin}. {remedy}")


def _unflattened(flat: np.ndarray, environment: Environment) -> PyTree:
    def first_observation(key: Array) -> PyTree:
        return calls.observe(environment, calls.reset(environment, key))

    types, structure = jax.tree.flatten(jax.eval_shape(first_observation, jax.random.key(0)))
    parts = np.split(flat, np.cumsum([each.size for each in types]))
    return structure.unflatten(x.reshape(t.shape).astype(t.dtype) for x, t in zip(parts, types))
