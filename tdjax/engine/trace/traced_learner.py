"""A sweep's learner on its problem, traced with its metrics. A repeated sweep reuses the trace."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from tdjax.core.contract import check_leaves
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner, is_estimate
from tdjax.engine.program.traced_process import ProblemInstance, TracedProcess
from tdjax.engine.specify.spec import SweepSpec
from tdjax.engine.trace.seed_setup import TracedProblem
from tdjax.engine.trace.staged_metrics import StagedMetrics
from tdjax.numerics.precision import cast
from tdjax.shortcuts.choice import Allowed
from tdjax.tracing.program import Program
from tdjax.tracing.static import freeze, thaw


class Setting(NamedTuple):
    """The grid's values, and the learner's other numbers. A new one of either never recompiles."""

    swept: list[ArrayLike]
    fixed: list[ArrayLike]


class LearnerMaker(NamedTuple):
    """From a setting to the learner.

    Attributes:
        swept, fixed: the keys and the fields that a setting holds values for.
        chosen: the value of each key that is not swept.
        dtype: what the learner's numbers are cast to. None leaves them as the user gave them.
    """

    make: Callable[..., Learner]
    swept: list[str]
    chosen: Mapping[str, object]
    fixed: list[str]
    dtype: np.dtype | None

    def __call__(self, setting: Setting) -> Learner:
        given = dict(zip(self.fixed, setting.fixed))
        learner = jax.tree.map_with_path(
            lambda path, leaf: given.get(jax.tree_util.keystr(path), leaf),
            self.make(**dict(zip(self.swept, setting.swept)), **self.chosen),
        )
        return learner if self.dtype is None else cast(learner, self.dtype)


class TracedLearner:
    """It holds programs and shapes, and none of the sweep's data.

    Attributes:
        reading: from (setting, instance, state) to the estimate.
        traceless: whether λ is 0 in every setting, or None if that made no difference.
    """

    def __init__(
        self,
        spec: SweepSpec,
        source: TracedProblem,
        maker: LearnerMaker,
        setting: Setting,
        allowed: Allowed,
        name: str,
    ) -> None:
        def estimate_of(setting: Setting, instance: ProblemInstance, state: PyTree) -> Estimate:
            estimate = process.process(setting, instance).read(thaw(state))
            if not is_estimate(estimate):
                raise InputError(
                    f"{name}.estimate must return td.Estimate(weights), or any other "
                    "pytree with the method value(features)."
                )
            check_leaves(estimate, f"{name}'s estimate")
            return freeze(estimate)

        instance, stream = source.instance, source.stream
        process = self.process = TracedProcess(maker, setting, instance, stream.item, allowed)
        self.traceless = allowed.traceless() if process.has_sparse_features else None
        state, step = process.stepping.result
        self.reading = Program(estimate_of, setting, instance, state)
        self.staged = StagedMetrics(spec, stream, self.reading.result, step, instance)
