"""A user's fixed policy, in any of the forms that it may take."""

import inspect
from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.actions import ActionForm, Actions, as_action, form_of
from tdjax.core.distributions import Categorical, Distribution, Gaussian, as_distribution
from tdjax.core.errors import InputError
from tdjax.mdp import tables
from tdjax.numerics.invalid import nan_unless
from tdjax.problems.simulation.calls import compiled_call

PolicyLike = Callable[..., ArrayLike | Sequence[float] | Gaussian] | tables.TableLike | Gaussian


class Table(eqx.Module):
    """A row of probabilities for each of the observations 0, 1, …, or one row for them all."""

    rows: Float[Array, "*observation action"]

    def __call__(self, observation: Int[Array, ""]) -> Float[Array, " action"]:
        if self.rows.ndim == 1:
            return self.rows
        is_number = isinstance(observation, jax.Array) and observation.shape == ()
        if not (is_number and jnp.issubdtype(observation.dtype, jnp.integer)):
            raise InputError(
                "A policy that is a table needs observations that are single integers. Give a "
                "function of the observation instead."
            )
        known = (observation >= 0) & (observation < len(self.rows))
        return nan_unless(known, self.rows[observation])


class Constant(eqx.Module):
    """The same continuous action, or the same distribution of them, at every observation."""

    choice: Gaussian | Array

    def __call__(self, observation: PyTree) -> Gaussian | Array:
        return self.choice


class Policy(eqx.Module):
    """A policy as a pytree, which gives a distribution over the actions.

    Args:
        name: the argument that it was given as, for errors.
        given: a table, a `Gaussian`, a function of the observation that returns probabilities, a
            `Gaussian` or an action, or a function of (observation, key) that draws an action.
        actions: those of the environment.
    """

    arrays: PyTree
    rest: PyTree = eqx.field(static=True)
    name: str = eqx.field(static=True)
    form: ActionForm = eqx.field(static=True)
    takes_key: bool = eqx.field(static=True)

    def __init__(self, name: str, given: PolicyLike, actions: Actions) -> None:
        self.name, self.form = name, form_of(actions)
        function = given if callable(given) else _as_function(name, given, self.form)
        self.arrays, self.rest = eqx.partition(function, eqx.is_array)
        parameters = inspect.signature(function).parameters.values()
        needed = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        self.takes_key = len(needed) == 2
        if len(needed) > 2 or not parameters:
            raise InputError(f"{name} must be a function of (observation) or (observation, key).")

    def __call__(
        self, observation: PyTree, key: PRNGKeyArray, for_ratios: bool = False
    ) -> Distribution:
        """An action that the function has already chosen has probability 1, or a std of 0."""
        function, source = eqx.combine(self.arrays, self.rest), f"{self.name} returned"
        with compiled_call(self.name):
            chosen = function(observation, key) if self.takes_key else function(observation)
        if isinstance(chosen, Gaussian) or (for_ratios and isinstance(self.form, tuple)):
            return as_distribution(source, chosen, self.form, float)
        if isinstance(self.form, tuple):
            action = as_action(source, chosen, self.form, float)
            return Gaussian(action, jnp.zeros_like(action))
        chosen = jnp.asarray(np.nan if chosen is None else chosen)
        if chosen.shape == (self.form,):
            return Categorical(chosen.astype(float))
        if chosen.shape == () and not jnp.issubdtype(chosen.dtype, jnp.floating):
            return Categorical(jax.nn.one_hot(chosen.astype(jnp.int32), self.form, dtype=float))
        raise InputError(
            f"{source} {chosen.dtype} of shape {chosen.shape}. Return one integer action, or the "
            f"probability of each action, with shape ({self.form},)."
        )

    def require_probabilities(self, subject: str) -> None:
        if self.takes_key:
            wanted = "the probabilities" if isinstance(self.form, int) else "td.Gaussian(mean, std)"
            raise InputError(
                f"{subject} the probability of each action, but {self.name} takes a key and draws "
                f"one. Make it a function of the observation alone that returns {wanted}."
            )


def _as_function(name: str, given: PyTree, form: ActionForm) -> Table | Constant:
    if isinstance(given, Gaussian):
        return Constant(cast(Gaussian, as_distribution(f"{name} is", given, form, float)))
    if isinstance(form, tuple):
        return Constant(as_action(f"{name} is", given, form, float))
    return _as_table(name, given, form)


def _as_table(name: str, given: tables.TableLike, num_actions: int) -> Table:
    rows = tables.as_table(name, given)
    if rows.ndim not in (1, 2) or rows.shape[-1] != num_actions:
        raise InputError(
            f"{name} has shape {rows.shape}. Give probabilities of shape (observations, "
            f"{num_actions}) or ({num_actions},), or a function of the observation."
        )
    # A row of zeros may stand for a state that is never left, such as a terminal one.
    unused = (rows == 0).all(-1) & (rows.ndim == 2)
    checked = tables.as_probabilities(name, rows, unused)
    return Table(jnp.where(jnp.expand_dims(unused, -1), 0, jnp.asarray(checked, float)))
