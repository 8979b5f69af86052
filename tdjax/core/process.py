"""The one thing that the engine runs, and its simplest kind: prediction on a stream."""

import abc
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from tdjax.core.actions import Actions
from tdjax.core.blocks import takes_blocks
from tdjax.core.data_check import DataCheck
from tdjax.core.learner import Estimate, Learner
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import take_step
from tdjax.core.transition import Transition, blank_unless, with_ends_marked
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like

State = TypeVar("State")


class Step(NamedTuple):
    """What has just happened in a run. Metrics and records read it.

    Attributes:
        taken: the steps so far, this one included. `number` gives it as one integer.
        before: the learner's state before the step.
        transition: what the learner was given.
        state: the learner's state after the step.
        ends_episode: whether the step ended an episode, or None if the process has no episodes.
        progress: whatever else the process tells its metrics, such as the returns so far.
        fault: a note of any bad value so far, which `Problem.check_fault` turns into an error.
        rewards: the size of the rewards so far, by which `Problem.blew_up` judges an estimate.
        return_error: what the metric of that name reads, if the sweep has it.
    """

    taken: Count
    before: PyTree
    transition: Transition
    state: PyTree
    ends_episode: Bool[Array, ""] | None
    progress: PyTree = None
    fault: PyTree = None
    rewards: "RewardScale | None" = None
    return_error: PyTree = None

    @property
    def number(self) -> Int[Array, ""]:
        """The number of the step, counted from 1."""
        return self.taken.as_int()


class Process(abc.ABC, Generic[State]):
    """A learner together with its task, as pure functions of a state.

    A problem makes one inside a traced program, so it may hold traced values. The engine keeps only
    those parts of the state and of a `Step` that something reads, so the rest cost nothing.
    """

    # If the learner is an agent, what its `init` is told.
    actions: Actions | None = None

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray) -> State:
        """The state before the first step. The key is the learner's."""

    @abc.abstractmethod
    def step(self, state: State, item: PyTree) -> tuple[State, Step]:
        """Take one step. The item is the next row from the problem's stream."""

    @abc.abstractmethod
    def read(self, state: State) -> Estimate:
        """What has been learned so far."""

    def sparse_transition(self, item: PyTree) -> Transition | None:
        """If the learner gets `Sparse` features, the shapes and dtypes of its transition."""
        return None

    @property
    def takes_blocks(self) -> bool:
        """Whether the engine may call `step_block`."""
        return False

    def step_block(self, state: State, items: PyTree, length: Int[Array, ""]) -> State:
        """The state after the first `length` of many items."""
        raise NotImplementedError


class RewardScale(NamedTuple):
    """The largest |r| so far and the sum of 1 − γ, which say how large a true value can be."""

    largest: Float[Array, "*prediction"]
    ending: Float[Array, "*prediction"]

    @functools.partial(jax.jit, static_argnums=3)  # It is then traced once, and not on every call.
    def after(
        self, reward: ArrayLike, discount: ArrayLike, steps: tuple[int, ...] = ()
    ) -> "RewardScale":
        """After one step, or a block of them along the axes `steps`."""
        reward, discount = (like(each, self.largest) for each in (reward, discount))
        largest = jnp.maximum(self.largest, jnp.abs(reward).max(steps))
        return RewardScale(largest, self.ending + (1 - discount).sum(steps))

    def largest_value(self, steps: Count) -> Float[Array, ""]:
        return (
            self.largest
            * steps.as_float(self.ending.dtype)
            / jnp.where(self.ending, self.ending, 1)
        )


class PredictionState(NamedTuple):
    learner_state: PyTree
    taken: Count
    rewards: RewardScale
    check: DataCheck | None


class Prediction(Process[PredictionState]):
    """A learner that is handed a stream of transitions.

    Args:
        first_state: from a key to the learner's first state.
        check: if given, each step also looks for bad values in its transition.
    """

    def __init__(
        self,
        learner: Learner,
        first_state: Callable[[PRNGKeyArray], PyTree],
        dtype: np.dtype,
        check: DataCheck | None = None,
        actions: Actions | None = None,
    ) -> None:
        self.learner, self.first_state, self.dtype, self.check = learner, first_state, dtype, check
        self.actions = actions

    def init(self, key: PRNGKeyArray) -> PredictionState:
        zero = jnp.asarray(np.zeros((), self.dtype))
        return PredictionState(
            self.first_state(key), Count.of(0), RewardScale(zero, zero), self.check
        )

    def step(self, state: PredictionState, item: Transition) -> tuple[PredictionState, Step]:
        transition = with_ends_marked(item)
        after = PredictionState(
            learner_state=take_step(self.learner, state.learner_state, item),
            taken=state.taken.plus(1),
            rewards=state.rewards.after(item.reward, item.discount),
            check=state.check and state.check.after(item),
        )
        return after, Step(
            taken=after.taken,
            before=state.learner_state,
            transition=transition,
            state=after.learner_state,
            ends_episode=_for_all(jnp.asarray(transition.last)),
            rewards=after.rewards,
            fault=after.check,
        )

    def read(self, state: PredictionState) -> Estimate:
        return self.learner.estimate(state.learner_state)

    def sparse_transition(self, item: Transition) -> Transition | None:
        return item if is_sparse(item.features) else None

    @property
    def takes_blocks(self) -> bool:
        return takes_blocks(self.learner)

    def step_block(
        self, state: PredictionState, items: Transition, length: Int[Array, ""]
    ) -> PredictionState:
        assert takes_blocks(self.learner)
        counts = jnp.arange(jnp.shape(items.reward)[0], dtype=jnp.int32) < length
        block = blank_unless(counts, items)
        discount = jnp.where(
            counts.reshape(-1, *[1] * (jnp.ndim(block.discount) - 1)), block.discount, 1
        )
        return PredictionState(
            learner_state=self.learner.step_block(state.learner_state, block, length),
            taken=state.taken.plus(length),
            rewards=state.rewards.after(block.reward, discount, (0,)),
            check=state.check and state.check.after(block),
        )


def _for_all(ends: Bool[Array, "*prediction"]) -> Bool[Array, ""]:
    """Among many predictions, the stream's episode ends only where it does for every one."""
    return ends.all() if ends.ndim else ends
