"""Bad values from a user's environment or policy.

A compiled loop cannot raise an error. It records its first bad value as a `Fault`, and the error
is raised when the results reach Python.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from tdjax.core.actions import described, form_of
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
    ACTION = 7
    # An agent's policy is no longer finite. That is a result and no error, as is all that follows.
    DIVERGENCE = 8


class Fault(NamedTuple):
    """A run's first bad value: its cause, the step, and the action and flattened observation."""

    cause: Int[Array, ""]
    step: UInt32[Array, ""]
    action: Array
    observation: Float[Array, " input"]

    @classmethod
    def of(cls, cause: ArrayLike, step: ArrayLike, action: Array, seen: PyTree) -> "Fault":
        parts = [jnp.ravel(part).astype(float) for part in jax.tree.leaves(seen)]
        flat = jnp.concatenate([jnp.zeros(0), *parts])
        return cls(jnp.int32(cause), jnp.uint32(step), action, flat)

    def record_if_first(
        self, found: Bool[Array, ""], cause: Cause | Callable[[], Array], *details: PyTree
    ) -> "Fault":
        """A new fault if one is `found` and none came before. `details` are the rest of `of`'s."""

        def new() -> Fault:
            return Fault.of(cause.value if isinstance(cause, Cause) else cause(), *details)

        return lax.cond(found & (self.cause == 0), new, lambda: self)


def raise_fault(faults: Fault, environment: Environment, feature_map: FeatureMap) -> None:
    """Raise the error for the first fault, if there is one. The fields may have leading axes."""
    if is_traced(faults):
        return
    if not (is_error := ~np.isin(faults.cause, [Cause.NONE, Cause.DIVERGENCE])).any():
        return
    index = np.unravel_index(is_error.argmax(), is_error.shape)
    form = form_of(calls.actions_of(environment))
    cause, step, action, flat = (np.asarray(field)[index] for field in faults)
    observation = _unflattened(flat, environment)
    shown = jax.tree.map(lambda part: np.array2string(part, threshold=12), observation)
    if cause == Cause.REWARD:
        raise InputError(
            f"{calls.method_name(environment, 'step')} returned a reward that is NaN or infinite "
            f"at step {step}, for action {action} after the observation {shown}. Every reward "
            "must be finite."
        )
    if cause == Cause.ACTION:
        raise InputError(
            f"The agent's act returned the action {action} for the observation {shown}, at step "
            f"{step}. An action of {type(environment).__name__} is {described(form)}."
        )
    if cause in (Cause.POLICY, Cause.BEHAVIOR):
        remedy = "Give a finite action, or a td.Gaussian that is finite and has no negative std."
        if isinstance(form, int):
            remedy = (
                f"Give probabilities that are not negative and sum to 1, or an action from 0 to "
                f"{form - 1}. A table needs a row for every observation."
            )
        raise InputError(
            f"{Cause(cause).name.lower()} gave no valid choice for the observation {shown}, at "
            f"step {step}. {remedy}"
        )
    if cause == Cause.COVERAGE:
        raise InputError(
            f"At the observation {shown}, the policy may take an action that behavior never takes, "
            "so its value cannot be learned. Give behavior some probability of every such action."
            if isinstance(form, int)
            else f"At the observation {shown}, policy or behavior has a std of 0, so their ratio "
            "is not defined. Give both a std above 0."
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
