"""Calls to a user's environment. A wrong type or shape gets an error that names the method."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.actions import Actions, Box, any_action
from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError
from tdjax.core.sparse import Sparse
from tdjax.core.transition import ActionTransition
from tdjax.features.base import FeatureMap
from tdjax.features.encoding import encode
from tdjax.numerics.keys import is_key
from tdjax.numerics.precision import dtypes_of, float_dtype, is_float, widened, wider
from tdjax.problems.environments.environment import Environment
from tdjax.tracing.tracers import is_traced

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Outcome(NamedTuple):
    """One step of an environment. If it terminates the episode, it does not also truncate it."""

    state: PyTree
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    truncated: Bool[Array, ""]

    @property
    def ended(self) -> Bool[Array, ""]:
        return self.terminated | self.truncated

    def limited(self, length: Int[Array, ""], time_limit: ArrayLike | None) -> "Outcome":
        """Truncate the episode if its `length`, this step included, has reached the limit."""
        if time_limit is None:
            return self
        late = length.astype(float) >= jnp.asarray(time_limit, float)
        return self._replace(truncated=self.truncated | (late & ~self.terminated))


def check_environment(environment: Environment, feature_map: FeatureMap) -> None:
    if isinstance(environment, type):
        raise InputError(f"environment is the class {environment.__name__}. Call it to make one.")
    if not isinstance(environment, Environment):
        raise InputError(
            f"environment is a {type(environment).__name__}. Give an instance of a subclass of "
            "td.Environment, or wrap a gymnax environment in td.Gymnax."
        )
    actions_of(environment)
    if not isinstance(feature_map, FeatureMap):
        raise InputError(
            "feature_map must be a map of observations, from td.features. For a function of your "
            "own, subclass td.features.FeatureMap."
        )


def actions_of(environment: Environment) -> Actions:
    """An attribute `actions` that is no `Box` may be the environment's own, such as a table."""
    if isinstance(box := getattr(environment, "actions", None), Box):
        return box
    if (count := getattr(environment, "num_actions", None)) is None:
        raise InputError(
            f"{type(environment).__name__} does not say what its actions are. Set num_actions to "
            "their number, or set actions = td.Box(low, high) if they are continuous."
        )
    if isinstance(count, Box):
        raise InputError(f"{method_name(environment, 'num_actions')} is a td.Box. Name it actions.")
    return check_count(method_name(environment, "num_actions"), count)


def first_action(environment: Environment) -> Array:
    return any_action(actions_of(environment))


def check_time_limit(time_limit: ArrayLike | None) -> None:
    if time_limit is None or is_traced(time_limit):
        return
    check_range("time_limit", time_limit, 1, infinite=True)
    if np.any(np.floor(time_limit) != time_limit):
        raise InputError(f"time_limit={time_limit} must be a whole number of steps.")


def reset(environment: Environment, key: PRNGKeyArray) -> PyTree:
    """The first state, in dtypes that are wide enough for what `step` makes of it."""
    name = method_name(environment, "reset")
    with compiled_call(name):
        state = _as_arrays(name, environment.reset(key))
    if set(dtypes_of(state)) <= {float_dtype(), jnp.result_type(int)}:
        return state
    action = first_action(environment)
    return widened(state, lambda state: step(environment, state, action, key).state)


def step(environment: Environment, state: PyTree, action: Array, key: PRNGKeyArray) -> Outcome:
    name = method_name(environment, "step")
    reached, *given = _step_results(environment, state, action, key)
    reward, terminated, truncated = (
        _one_number(name, role, value)
        for role, value in zip(("reward", "terminated", "truncated"), (*given, False, False))
    )
    terminated, truncated = terminated.astype(bool), truncated.astype(bool)
    reached = _in_form_of(state, reached, environment)
    return Outcome(reached, reward.astype(float), terminated, truncated & ~terminated)


def observe(environment: Environment, state: PyTree) -> PyTree:
    name = method_name(environment, "observe")
    with compiled_call(name):
        observation = environment.observe(state)
    return observation if observation is state else _as_arrays(name, observation)


def further_fields(
    environment: Environment, state: PyTree, action: Array, next_state: PyTree
) -> dict[str, Array]:
    name = method_name(environment, "further_fields")
    with compiled_call(name):
        fields = environment.further_fields(state, action, next_state)
    if not isinstance(fields, dict) or fields.keys() & set(ActionTransition._fields):
        raise InputError(
            f"{name} must return a dict of arrays, under names that a transition does not have "
            'already, such as {"interest": 1.0}.'
        )
    return {field: jnp.asarray(value) for field, value in fields.items()}


def features_of(
    environment: Environment, feature_map: FeatureMap, observation: PyTree
) -> Float[Array, " feature"] | Sparse:
    """The features of one observation, which are sparse if the map allows it."""
    map_name = type(feature_map).__name__
    try:
        with compiled_call(f"{map_name}.__call__"):
            features = encode(feature_map, observation)
    except InputError as error:
        problem = str(error)
    else:
        if features.shape == (feature_map.size,):
            return features
        problem = (
            f"It gives features of shape {features.shape}, where one vector of its size, "
            f"({feature_map.size},), is needed. Change the observation or the map."
        )
    raise InputError(
        f"{observer_name(environment)} returned an observation of shape {_shapes(observation)}, "
        f"which does not suit {map_name}. {problem}"
    )


def has_episodes(environment: Environment) -> bool:
    """Whether `step` returns `terminated`. The environment's arrays may be shapes alone."""
    arrays, rest = eqx.partition(environment, lambda leaf: hasattr(leaf, "shape"))
    results = jax.eval_shape(lambda arrays: _first_step(eqx.combine(arrays, rest)), arrays)
    return len(results) > 2


def check_fields(environment: Environment, feature_map: FeatureMap) -> None:
    """A sweep traces every field of these, which a size or a function does not allow."""

    def first_features(feature_map: FeatureMap) -> object:
        state = reset(environment, jax.random.key(0))
        return features_of(environment, feature_map, observe(environment, state))

    for part, use in ((environment, _first_step), (feature_map, first_features)):
        _check_fields_of(part, use)


def _check_fields_of(part: eqx.Module, use: Callable[..., object]) -> None:
    plain = [
        jax.tree_util.keystr(path).lstrip(".")
        for path, leaf in jax.tree.leaves_with_path(part)
        if not (eqx.is_array(leaf) or is_float(leaf))
    ]
    if not plain:
        return
    # A fault that has nothing to do with the fields is raised as it is.
    arrays, rest = eqx.partition(part, eqx.is_array)
    jax.eval_shape(lambda arrays: use(eqx.combine(arrays, rest)), arrays)
    try:
        jax.eval_shape(lambda traced: use(traced), part)
    except (TypeError, InputError) as error:
        raise InputError(
            f"{type(part).__name__} needs a plain Python value in a field, but a sweep "
            f"turns its fields into JAX arrays. Declare {' or '.join(plain)} with "
            "equinox.field(static=True)."
        ) from error


def method_name(environment: Environment, method: str) -> str:
    return f"{type(environment).__name__}.{method}"


def observer_name(environment: Environment, source: str = "reset") -> str:
    """The method that makes the observation. Without its own `observe`, that is `source`."""
    has_own = type(environment).observe is not Environment.observe
    return method_name(environment, "observe" if has_own else source)


@contextlib.contextmanager
def compiled_call(name: str) -> Iterator[None]:
    """Explain the error that JAX raises when the user's function `name` needs a concrete value."""
    try:
        yield
    except _NEEDS_A_VALUE as error:
        raise InputError(
            f"{name} uses a JAX array as a Python or NumPy value, which cannot be compiled. Use "
            "jnp.where in place of `if`, & and | in place of `and` and `or`, and jax.numpy in "
            "place of NumPy, math and lists."
        ) from error


def _first_step(environment: Environment) -> list[None]:
    """Trace a reset and a step, and return a placeholder for each of the step's results."""
    key, action = jax.random.key(0), first_action(environment)
    return [None] * len(_step_results(environment, reset(environment, key), action, key))


def _step_results(
    environment: Environment, state: PyTree, action: Array, key: PRNGKeyArray
) -> tuple[PyTree, ...]:
    name = method_name(environment, "step")
    with compiled_call(name):
        results = environment.step(state, action, key)
    is_sequence = isinstance(results, tuple | list)
    if not (is_sequence and 2 <= len(results) <= 4):
        raise InputError(
            f"{name} returned {f'{len(results)} values' if is_sequence else 'no tuple'}. Return "
            "(state, reward), (state, reward, terminated) or (state, reward, terminated, "
            "truncated)."
        )
    return results


def _as_arrays(name: str, tree: PyTree, definite: bool = True) -> PyTree:
    """Every leaf as an array. A Python number gets a `definite` dtype, as a loop's state must."""
    try:
        if tree is None:
            raise TypeError
        arrays = jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} returned {tree!r:.80}. Return a number, an array, or a tuple or dict of them."
        ) from None
    return jax.tree.map(lambda x: x.astype(x.dtype) if definite and not is_key(x) else x, arrays)


def _one_number(name: str, role: str, value: PyTree) -> Array:
    is_numeric = eqx.is_array_like(value)
    if not is_numeric or jnp.shape(value) != ():
        found = f"has shape {jnp.shape(value)}" if is_numeric else f"is {value!r}"
        raise InputError(f"{name} must return one number as `{role}`, but it {found:.80}.")
    return jnp.asarray(value)


def _in_form_of(state: PyTree, reached: PyTree, environment: Environment) -> PyTree:
    """`reached`, in dtypes that also hold `state`, whose structure and shapes it must have."""
    name, first = method_name(environment, "step"), method_name(environment, "reset")
    reached = _as_arrays(name, reached, definite=False)
    if _shapes(state) != _shapes(reached):
        raise InputError(
            f"{name} returned a state of shape {_shapes(reached)}, but {first} returned one of "
            f"shape {_shapes(state)}. Return the same structure and shapes from both."
        )

    def widen(old: Array, new: Array) -> Array:
        if is_float(new) and not is_float(old):
            raise InputError(
                f"{name} put floats in the state where {first} put {old.dtype}. Start that part of "
                "the state as a float, such as 0.0."
            )
        return new if is_key(new) else new.astype(wider(old, new))

    return jax.tree.map(widen, state, reached)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)
