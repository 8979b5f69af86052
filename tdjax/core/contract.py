"""Checks that a learner keeps its contract, with errors that tell its author what to change."""

import dataclasses
import inspect
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, DTypeLike, PRNGKeyArray, PyTree

from tdjax.core import random
from tdjax.core.actions import Actions
from tdjax.core.agent import is_agent
from tdjax.core.checks import CONVERTERS_OF_ONE_VALUE
from tdjax.core.errors import InputError
from tdjax.core.horde_state import grown
from tdjax.core.learner import Learner, State
from tdjax.core.wrappers import has_method, inner_learners, is_learner, own_learner
from tdjax.numerics.precision import cast, float_dtype, is_float, wider
from tdjax.numerics.varying import varying_axes
from tdjax.system.memory import SURELY_FITS, check_room
from tdjax.tracing.static import freeze, is_numeric


def check_learner(learner: object, source: str = "learner is") -> None:
    """Require one learner with scalar hyperparameters. `source` begins the error message."""
    if isinstance(learner, type):
        raise InputError(f"{source} the class {learner.__name__}. Call it to make a learner.")
    for method in ("init", "step", "estimate"):
        if not has_method(learner, method):
            raise InputError(
                f"{source} a {type(learner).__name__}, which has no {method} method. Use a "
                "learner such as td.TD(lam=0.5, alpha=0.1), or subclass td.Learner."
            )
    # A subclass that replaces a rule may give its fields other meanings, such as one α a feature.
    rules = [vars(kind)["step"] for kind in type(learner).__mro__ if "step" in vars(kind)]
    if sum(not getattr(each, "__isabstractmethod__", False) for each in rules) == 1:
        _refuse_several_values(learner)
    for inner in inner_learners(learner):
        check_learner(inner)


def check_inner(wrapper: object, learner: object) -> None:
    """For a wrapper's constructor, where a sweep may give the hyperparameters as whole columns."""
    if not is_learner(learner):
        check_learner(learner, f"{type(wrapper).__name__} was given")


def _refuse_several_values(learner: object) -> None:
    for field in dataclasses.fields(learner) if dataclasses.is_dataclass(learner) else ():
        value, converter = getattr(learner, field.name, None), field.metadata.get("converter")
        if isinstance(value, float) or converter not in CONVERTERS_OF_ONE_VALUE:
            continue
        if isinstance(value, list) or any(map(np.ndim, jax.tree.leaves(value))):
            raise InputError(
                f"{type(learner).__name__}'s {field.name} holds several values, and a learner "
                "takes one. Use td.sweep, or jax.vmap, to try them all."
            )


def initial_state(
    learner: Learner[State],
    num_features: int,
    dtype: DTypeLike,
    weights: ArrayLike | None,
    key: PRNGKeyArray,
    actions: Actions | None = None,
) -> State:
    """Call `init`, which in a user's learner may lack the optional arguments."""
    named = _parameters(getattr(type(learner), "init", None) or learner.init)
    options: dict[str, PyTree] = {n: x for n, x in (("dtype", dtype), ("key", key)) if n in named}

    def takes(name: str) -> bool:
        return name in named or "**" in str(inspect.signature(learner.init))

    if is_agent(learner):
        if actions is None:
            raise InputError(
                f"{type(own_learner(learner)).__name__} is an agent, and nothing here says what "
                "its actions are. Run it on td.Control, where any wrapper goes around its critic. "
                "On recorded steps, call td.run(agent, steps, agent.init(num_features, "
                "actions=...))."
            )
        if takes("actions"):
            options["actions"] = actions
    if weights is not None:
        options["weights"] = weights
        if not takes("weights"):
            raise InputError(
                f"This run starts from given weights, which {type(learner).__name__}.init does not "
                "take. Add the argument weights=None to it."
            )

    def init() -> State:
        state = learner.init(num_features, **options)
        return state if "dtype" in named else cast(state, dtype)

    if num_features**2 * np.dtype(dtype).itemsize > SURELY_FITS:
        arrays = jax.tree.leaves(jax.eval_shape(lambda: freeze(init())))
        size = sum(x.size * x.dtype.itemsize for x in arrays)
        check_room(
            f"{type(learner).__name__} on {num_features:,} features",
            2 * size,  # A step holds the old state and the new.
            "Use fewer features, or a learner that keeps no matrix, such as TD.",
        )
    return init()


def inner_state(
    learner: Learner[State],
    num_features: int,
    weights: ArrayLike | None,
    dtype: DTypeLike | None,
    key: PRNGKeyArray | None,
    actions: Actions | None = None,
) -> State:
    """`initial_state` for a wrapper's `init`, whose own arguments may have been left out."""
    key = random.key_for(0, random.Use.LEARNER) if key is None else key
    dtype = dtype or float_dtype(weights)
    return initial_state(learner, num_features, dtype, weights, key, actions)


def _parameters(function: Callable[..., object]) -> Collection[str]:
    """`inspect.signature` alone takes a noticeable share of a short run."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return inspect.signature(function).parameters
    code = function.__code__
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def checked_step(learner: object, before: State, after: State) -> State:
    """`after`, in dtypes that also hold `before`. Their structures and shapes must be the same.

    Floats are no wider than the widest in `before`, which is the precision of the run.
    """
    before = before if before is after else grown(before, after)
    old, new = (jax.tree.flatten(freeze(state)) for state in (before, after))
    if old[1] != new[1] or list(map(np.shape, old[0])) != list(map(np.shape, new[0])):
        old, new = (jax.tree.map(np.shape, state) for state in (before, after))
        raise InputError(
            f"{type(learner).__name__}.step turned a state shaped {old} into one shaped {new}. "
            "Return the same structure and shapes as init does."
        )

    floats = [jnp.result_type(leaf) for leaf in jax.tree.leaves(before) if is_float(leaf)]
    precision = max([np.dtype(np.float32), *floats], key=lambda dtype: dtype.itemsize)

    def widen(old: PyTree, new: PyTree) -> PyTree:
        if not is_numeric(old):
            check_leaves(new, f"{type(learner).__name__}'s state")
            return new
        old = old if isinstance(old, jax.Array) else jnp.asarray(old)
        if is_float(new) and not is_float(old):
            raise InputError(
                f"{type(learner).__name__}.step put floats where init put {old.dtype}. "
                "Start that part of the state as a float, such as 0.0."
            )
        if isinstance(new, jax.Array) and new.dtype == old.dtype and not jax.typeof(new).weak_type:
            return new
        dtype = wider(old, new)
        too_wide = is_float(old) and dtype.itemsize > precision.itemsize
        return jnp.asarray(new, precision if too_wide else dtype)

    return jax.tree.map(widen, before, after)


def check_leaves(tree: PyTree, subject: str) -> None:
    """Beside its arrays a tree may hold functions and text, which stay as they are."""
    for leaf in jax.tree.leaves(tree):
        if not (is_numeric(leaf) or callable(leaf) or isinstance(leaf, str | np.dtype)):
            raise InputError(
                f"{subject} holds a {type(leaf).__name__}, in which JAX cannot see any arrays. "
                "Use a NamedTuple, a dict or an equinox.Module."
            )


def refuse_varying(arguments: PyTree, function: str) -> None:
    """Only `td.run` and `td.fit` keep track of which values differ between the devices."""
    if varying_axes(arguments):
        raise InputError(
            f"{function} cannot tell jax.shard_map which of its values differ between the devices. "
            "Pass check_vma=False to shard_map."
        )
