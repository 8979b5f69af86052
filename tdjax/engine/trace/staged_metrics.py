"""A sweep's metrics and records, split so that what no step changes is computed only once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from tdjax.core.errors import InputError
from tdjax.core.horde_estimate import for_each_prediction, predictions_of
from tdjax.core.learner import Estimate, arrays_of, has_overflow
from tdjax.core.problem import FinishedRun, Metric, NamedMetric, call_metric
from tdjax.core.process import Step
from tdjax.engine.program.records import as_users_see, recorded
from tdjax.engine.program.tally import Readings
from tdjax.engine.program.traced_process import ProblemInstance, TracedStream
from tdjax.engine.specify.spec import SweepSpec
from tdjax.shortcuts.base import own_states
from tdjax.system.states import named_leaves
from tdjax.tracing.program import Program
from tdjax.tracing.staging import Staged
from tdjax.tracing.static import thaw


class StagedMetrics:
    """`prepare` runs once for a seed. Calling the object does the rest, for an estimate and a step.

    The `final` readings are the estimate's arrays, and whether the run has diverged.

    Args:
        estimate, step, instance: each with the shape and dtype of every array in its place.
    """

    def __init__(
        self,
        spec: SweepSpec,
        traced: TracedStream,
        estimate: Estimate,
        step: Step,
        instance: ProblemInstance,
    ) -> None:
        default = functools.partial(instance.problem.default_metric, thaw(estimate))
        resolved = (choice.resolve(instance.problem, default) for choice in spec.metrics)
        self.metrics: dict[str, NamedMetric] = dict(filter(None, resolved))
        by_episodes, is_smoothed = spec.scoring.by_episodes, not spec.scoring.binned

        def read(estimate: Estimate, step: Step, instance: ProblemInstance) -> Readings:
            (estimate, step), (seed, problem, stream, weights) = thaw((estimate, step)), instance

            predictions = predictions_of(estimate)

            def number(function: Metric) -> Array:
                score = call_metric(function, estimate, problem.truth(seed), as_users_see(step))
                return jnp.asarray(_one_number(score, predictions), problem.dtype)

            window, curve, records = [], [], {}
            for metric in self.metrics.values():
                window.append(number((by_episodes and metric.at_episode_end) or metric.function))
                smooth = metric.on_curve if is_smoothed and not by_episodes else None
                curve.append(number(smooth) if smooth else window[-1])
            for name, function in spec.records.items():
                records |= named_leaves(recorded(function, step), name)
            run = FinishedRun(step, functools.partial(traced.first_items, stream))
            overflowed = for_each_prediction(has_overflow, estimate)
            diverged = problem.blew_up(estimate, weights, seed, run) | overflowed
            return Readings(window, curve, records, (arrays_of(own_states(estimate)), diverged))

        self.program = Program(read, estimate, step, instance)
        self._staged = Staged(self.program, len(jax.tree.leaves((estimate, step))))

    def prepare(self, instance: ProblemInstance) -> list[Array]:
        return self._staged.prepare(instance)

    def __call__(self, estimate: Estimate, step: Step, prepared: list[Array]) -> Readings:
        return self._staged.finish((estimate, step), prepared)


def _one_number(score: PyTree, predictions: tuple[int, ...]) -> Array:
    is_array = isinstance(score, jax.Array | np.ndarray | np.number | float)
    if not is_array or np.shape(score) not in ((), predictions):
        each = "".join(f", or one for each of the {count} predictions" for count in predictions)
        raise InputError(
            f"The metric must return one number{each}, not {jax.tree.map(np.shape, score)}. "
            "Reduce it, for example with .mean(). To keep a whole array, use record=."
        )
    return score  # pyright: ignore[reportReturnType]
