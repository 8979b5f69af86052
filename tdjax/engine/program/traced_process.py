"""A process as traced programs. This is the only place where a user's `init` and `step` are run."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32

from tdjax.core import random
from tdjax.core.contract import checked_step
from tdjax.core.errors import InputError
from tdjax.core.horde_state import grown, horde_states_in
from tdjax.core.learner import Learner
from tdjax.core.problem import Problem, Stream, checked_take
from tdjax.core.process import Process, Step
from tdjax.numerics.count import Count
from tdjax.numerics.precision import in_dtypes_of, wider
from tdjax.numerics.varying import varying_alike
from tdjax.shortcuts.choice import Allowed, Choice, choose_shortcuts
from tdjax.tracing.program import Program
from tdjax.tracing.static import freeze, thaw

# A stream gives the same steps however it is cut, so any length shows what it computes.
_TRACED_STEPS = 2


class ProblemInstance(NamedTuple):
    """All that a run takes from its seed. It has no stream if the caller has all its items."""

    seed: UInt32[Array, ""]
    problem: Problem
    stream: Stream | None
    weights: Float[Array, " feature"] | None


class RunConstants(NamedTuple):
    """All that stays the same during a run. `prepared` holds what its readings need of the seed."""

    setting: PyTree
    instance: ProblemInstance
    prepared: list[Array]


class TracedStream:
    """A problem's stream, as programs from (stream, cursor) to the next cursor and some items.

    Attributes:
        item: the shapes and dtypes of the input of one step.
    """

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self._problem, self._stream = problem, stream
        self.sampling = self.sampling_of(_TRACED_STEPS)
        self.item = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.sampling.result[1]
        )

    def sampling_of(self, steps: int) -> Program[tuple[PyTree, PyTree]]:
        def take(stream: Stream, cursor: PyTree) -> tuple[PyTree, PyTree]:
            after, items = checked_take(self._problem, stream, cursor, steps)
            after = jax.tree.map(lambda new, old: jnp.asarray(new, wider(old, new)), after, cursor)
            return after, items

        return Program(take, self._stream, self._stream.start)

    def first_items(self, stream: Stream | None, count: int) -> PyTree:
        """At least so many. Replaying the traced steps is far quicker than tracing them again."""
        assert stream
        pieces = -(-count // _TRACED_STEPS)
        rows = lax.scan(
            lambda cursor, _: self.sampling(stream, cursor), stream.start, length=pieces
        )[1]
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rows)


class TracedProcess:
    """Its programs take a setting and a problem's instance, and then a state and an item.

    Args:
        make_learner: from a setting, which is any pytree of arrays, to the learner.

    Attributes:
        starting: it gives the first state.
        stepping: it gives the next state and the `Step`.
    """

    def __init__(
        self,
        make_learner: Callable[[PyTree], Learner],
        setting: PyTree,
        instance: ProblemInstance,
        item: PyTree,
        allowed: Allowed,
    ) -> None:
        self._make_learner, self.item = make_learner, item
        self.shortcuts = Choice()
        self._given, self._widest = (setting, instance), None
        # It is traced again if a step widens the state, as from False to 2, or to many predictions.
        while True:
            self.starting = Program(functools.partial(self._start, allowed), *self._given)
            self.stepping = Program(self._step, *self._given, self.starting.result, item)
            self._widest = self.stepping.result[0]
            if _form(self._widest) == _form(self.starting.result):
                break

    def process(self, setting: PyTree, instance: ProblemInstance) -> Process:
        return self._process_of(self._make_learner(setting), instance)

    def block_program(self, size: int) -> Program:
        """Like `stepping`, but for `size` items and how many of them count, and with no `Step`."""

        def step(setting: PyTree, instance: PyTree, state: PyTree, *block: PyTree) -> PyTree:
            after = self.process(setting, instance).step_block(thaw(state), *block)
            return varying_alike(freeze(after), state)

        block = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), self.item)
        return Program(step, *self._given, self.starting.result, block, np.int32(0))

    def _process_of(self, learner: Learner, instance: ProblemInstance) -> Process:
        learner = self.shortcuts.apply(learner) if self.shortcuts.apply else learner
        return thaw(instance.problem).make_process(learner, instance.weights, instance.seed)

    def _start(self, allowed: Allowed, setting: PyTree, instance: ProblemInstance) -> PyTree:
        learner = self._make_learner(setting)
        if self._widest is None:
            plain = self._process_of(learner, instance)
            sparse = plain.sparse_transition(self.item)
            self.takes_blocks, self.has_sparse_features = plain.takes_blocks, sparse is not None
            self.shortcuts = choose_shortcuts(learner, sparse, plain.actions, allowed)
        process = self._process_of(learner, instance)
        state = process.init(random.key_for(instance.seed, random.Use.LEARNER))
        state = state if self._widest is None else grown(state, thaw(self._widest))
        # Under `shard_map`, a state differs between the devices if any input does.
        state = varying_alike(freeze(checked_step(learner, state, state)), instance)
        return state if self._widest is None else in_dtypes_of(state, self._widest)

    def _step(
        self, setting: PyTree, instance: ProblemInstance, state: PyTree, item: PyTree
    ) -> tuple[PyTree, Step]:
        process = self.process(setting, instance)
        after, step = process.step(thaw(state), item)
        if not (isinstance(step, Step) and isinstance(step.taken, Count)):
            raise InputError(
                f"{type(process).__name__}.step must return the next state and a Step, whose "
                "`taken` is a Count. Start from Count.of(0), and add each step with .plus(1)."
            )
        after = checked_step(process, thaw(state), after)
        return varying_alike(freeze((after, step)), instance)


def _form(state: PyTree) -> object:
    """A `Horde` notes in its state's structure what its arrays vary over."""
    hordes = [(each._groups, each._axes) for each in horde_states_in(state)]
    return hordes, [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(state)]
