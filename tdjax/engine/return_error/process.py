"""A process that also scores each prediction, as it was before the step's update."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from tdjax.core.errors import InputError
from tdjax.core.horde_estimate import value_of
from tdjax.core.horde_state import grown
from tdjax.core.learner import Estimate
from tdjax.core.process import Process, Step
from tdjax.core.requirements import RATIO_ROUNDING
from tdjax.core.transition import Transition
from tdjax.engine.return_error.returns import WithReturn
from tdjax.numerics.count import Count
from tdjax.numerics.invalid import nan_unless
from tdjax.numerics.precision import like

Errors = Float[Array, "*prediction"]


class OpenReturns(NamedTuple):
    """The episode's earlier steps, whose returns are not yet known.

    Each has an error e so far, and a discount k by which later rewards count for it.

    Attributes:
        squares, products: Σ k² and Σ k e.
        residual, discount: r − v and γ of the latest step.
    """

    squares: Errors
    products: Errors
    residual: Errors
    discount: Errors

    def after(
        self, value: Errors, t: Transition, ends: Bool[Array, ""]
    ) -> tuple["OpenReturns", Errors]:
        """The sums after one more step, and by how much Σ e² has grown.

        Until the episode `ends`, the latest prediction stands in for the rest of the return.
        """
        change = self.residual + self.discount * value
        growth = change * (self.squares * change + 2 * self.products)
        products = self.discount * (self.products + self.squares * change)
        squares, residual = self.discount**2 * self.squares + 1, like(t.reward, value) - value
        growth += jnp.where(ends, residual * (squares * residual + 2 * products), 0)
        sums = squares, products, residual, like(t.discount, value)
        return OpenReturns(*(jnp.where(ends, 0, each) for each in sums)), growth


class ScoredState(NamedTuple):
    own: PyTree
    open_returns: OpenReturns
    episode_total: Errors
    episode_steps: Float[Array, ""]
    is_off_policy: Bool[Array, ""]


class ReturnError(NamedTuple):
    """The latest step's squared error, and the mean of those in its episode so far."""

    of_step: Errors
    of_episode: Errors


class Scored(Process[ScoredState]):
    """If the items do not bring their returns, an error is charged as its rewards come in.

    Args:
        length: the steps of the run, or None if it is counted in episodes.
    """

    def __init__(self, own: Process, dtype: np.dtype, length: Count | None) -> None:
        self._own, self._dtype, self._length = own, dtype, length

    def init(self, key: PRNGKeyArray) -> ScoredState:
        zero = jnp.zeros((), self._dtype)
        return ScoredState(self._own.init(key), OpenReturns(*[zero] * 4), zero, zero, zero > 0)

    def step(self, state: ScoredState, item: PyTree) -> tuple[ScoredState, Step]:
        own, step = self._own.step(state.own, _own_item(item))
        t, open_returns = step.transition, state.open_returns
        before = self._own.read(grown(state.own, own))
        value = like(value_of(before, t.features), state.episode_steps)
        ends = jnp.array(False) if step.ends_episode is None else step.ends_episode
        if isinstance(item, WithReturn):
            _check_shapes(value, item.returns)
            error = (value - jnp.broadcast_to(item.returns, value.shape)) ** 2
        else:
            is_last = self._length is not None and step.taken.until(self._length) == 0
            open_returns, error = open_returns.after(value, t, ends | is_last)
        is_off_policy = state.is_off_policy | (jnp.abs(t.rho - 1.0) > RATIO_ROUNDING).any()
        error = nan_unless(~is_off_policy, error)
        total, steps = state.episode_total + error, state.episode_steps + 1
        after = ScoredState(
            own, open_returns, jnp.where(ends, 0, total), jnp.where(ends, 0, steps), is_off_policy
        )
        fault = step.fault, is_off_policy
        return after, step._replace(fault=fault, return_error=ReturnError(error, total / steps))

    def read(self, state: ScoredState) -> Estimate:
        return self._own.read(state.own)

    def sparse_transition(self, item: PyTree) -> Transition | None:
        return self._own.sparse_transition(_own_item(item))


def _own_item(item: PyTree) -> PyTree:
    return item.transition if isinstance(item, WithReturn) else item


def _check_shapes(value: Array, returns: Array) -> None:
    if value.shape != returns.shape and (value.size, returns.size) != (1, 1):
        raise InputError(
            f"The learner's value of a state has the shape {value.shape}, but the return has the "
            f"shape {returns.shape}. For 'return_error', give the data's reward a last axis with "
            "a column for each prediction."
        )
