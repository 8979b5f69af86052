"""A stack of transitions, as a problem."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from tdjax.core.columns import Groups, groups_in
from tdjax.core.data_check import DataCheck, can_check_in_loop
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner
from tdjax.core.problem import (
    SAMPLED_STATES,
    FinishedRun,
    Problem,
    Stream,
    Weights,
    predictions_exceed_bound,
)
from tdjax.core.process import Prediction
from tdjax.core.random import Seed
from tdjax.core.requirements import check_data
from tdjax.core.sharing import told_of
from tdjax.core.sparse import as_features, is_sparse
from tdjax.core.transition import Transition, as_stack, ends_for_all, is_transition
from tdjax.numerics.transfer import on_device
from tdjax.tracing.tracers import is_traced


def as_problem(
    data: object, check_later: bool = False, with_columns: bool = False
) -> tuple[Problem, bool]:
    """A problem, and whether a run of it can still meet a bad value.

    Args:
        check_later: whether the values in a stack are left for the loop to check, if it can.
        with_columns: whether a stack may have an axis of predictions.
    """
    if isinstance(data, Problem):
        return data, True
    later = check_later and is_transition(data) and can_check_in_loop(data)  # pyright: ignore[reportArgumentType]
    return (RecordedColumns if with_columns else Recorded)(data, not later), later  # pyright: ignore[reportArgumentType]


def stack_shape(stack: PyTree) -> tuple[int, int]:
    """The numbers of seeds and steps in `Problem.recorded_steps`."""
    return np.shape(jax.tree.leaves(stack)[0])[:2]  # pyright: ignore[reportReturnType]


class Replay(Stream):
    data: PyTree
    row: Int[Array, ""]

    def take(self, cursor: Int[Array, ""], steps: int) -> tuple[Array, PyTree]:
        at = cursor + jnp.arange(steps, dtype=cursor.dtype)
        row = self.row.astype(cursor.dtype)

        def gather(field: Array) -> Array:  # It clips steps past the end, which are never run.
            return field.at[row, at].get(mode="clip", wrap_negative_indices=False)

        return cursor + steps, jax.tree.map(gather, self.data)

    @property
    def row_in_place(self) -> Int[Array, ""]:
        return self.row


class Recorded(Problem):
    """Seed n replays row n of `data`, whose fields all lead with the axes (seed, step).

    If there is one row, every seed replays it.
    """

    data: Transition
    _with_columns: ClassVar[bool] = False

    def __init__(self, data: Transition, check_values: bool = True) -> None:
        data = as_stack(data, (1, 2), None, check_values, self._with_columns)
        if np.ndim(data.last) == 1:
            data = jax.tree.map(lambda field: field[None], data)
        self.data = jax.tree.map(on_device, data)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.data.features)

    @property
    def num_features(self) -> int:
        return self.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.data.reward)

    @property
    def recorded_steps(self) -> Transition:
        return self.data

    def stream(self, seed: Seed) -> Replay:
        return Replay(jnp.zeros((), int), self.data, self._row(seed))

    def make_process(self, learner: Learner, weights: Weights, seed: Seed) -> Prediction:
        process = super().make_process(learner, weights, seed)
        assert isinstance(process, Prediction)
        if not is_sparse(self.data.features):
            process.check = DataCheck.begin(self.num_features, self.dtype)
        return process

    def check(self, learner: Learner) -> None:
        check_data(learner, self._as_given(self.data._replace(features=(), next_features=())))  # pyright: ignore[reportArgumentType]

    def check_fault(self, fault: DataCheck | None) -> None:
        if fault and not fault.passed():
            as_stack(self._as_given(self.data), (1, 2), with_columns=self._with_columns)

    def check_length(self, seeds: np.ndarray, length: int, unit: str, draws: bool) -> None:
        rows, steps = self.shape[:2]
        is_shared = rows == 1 and draws
        too_many_seeds = not (is_shared or is_traced(seeds)) and seeds.max() >= rows
        if too_many_seeds or (unit == "step" and length > steps):
            hint = " Seeds can share one stack only if the learner's init draws from its key."
            raise InputError(
                f"The data holds {rows} seed(s) of {steps} steps, fewer than asked for. Leave out "
                f"seeds= and steps= to use all of it.{hint * bool(too_many_seeds and rows == 1)}"
            )
        if unit == "episode" and not is_traced((self, seeds)):
            held = ends_for_all(self.data).sum(1)[seeds * (rows > 1)]
            if held.min() < length:
                raise InputError(
                    f"The data of seed {seeds[held.argmin()]} holds {held.min()} whole episodes, "
                    f"fewer than episodes={length}. Ask for fewer."
                )

    def truth(self, seed: Seed) -> Transition:
        return jax.tree.map(lambda field: field[self._row(seed)], self.data)

    def blew_up(
        self, estimate: Estimate, weights: Weights, seed: Seed, run: FinishedRun | None = None
    ) -> Bool[Array, ""]:
        steps, row = self.shape[1], self._row(seed)
        reward, discount = (jnp.asarray(x)[row] for x in (self.data.reward, self.data.discount))
        horizon = 1 / jnp.maximum(1 - discount.mean(0), 1 / steps)
        every = max(1, steps // SAMPLED_STATES)
        some = as_features(self.data.features, self.dtype)[row, ::every]
        return predictions_exceed_bound(estimate, weights, some, jnp.abs(reward).max(0) * horizon)

    def _row(self, seed: Seed) -> Int[Array, ""]:
        return jnp.asarray(seed if self.shape[0] > 1 else 0).astype(int)

    def _as_given(self, stack: Transition) -> Transition:
        """Without the axis of seeds if there is one seed, so that a message names only the row."""
        return jax.tree.map(lambda x: np.asarray(x)[0] if len(x) == 1 else x, stack)


class RecordedColumns(Recorded):
    """Recorded steps for a learner of many predictions, with the `groups` that agree in them."""

    groups: Groups = eqx.field(static=True)
    _with_columns: ClassVar[bool] = True

    def __init__(self, data: Transition, check_values: bool = True) -> None:
        super().__init__(data, check_values)
        self.groups = groups_in(self.data._asdict(), 2)

    def make_process(self, learner: Learner, weights: Weights, seed: Seed) -> Prediction:
        return super().make_process(told_of(learner, self.groups), weights, seed)
