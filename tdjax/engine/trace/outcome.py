"""From what a batch of runs leaves behind to the arrays that a sweep reports."""

import math
from collections.abc import Sequence
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Array, Bool

from tdjax.core.errors import InputError
from tdjax.engine.program.tally import Readings
from tdjax.engine.specify.grid import check_names_are_free
from tdjax.engine.trace.traced_sweep import TracedSweep
from tdjax.numerics.precision import is_float
from tdjax.system.memory import check_fits


def conclude(
    traced: TracedSweep,
    readings: Readings,
    unfinished: Bool[Array, "*batch"] | None,
    library: ModuleType,
) -> dict[str, Array]:
    """The arrays of a result, made with NumPy or JAX as the `library`.

    A run that diverged or did not finish scores infinitely badly, so that no mean can skip it.
    """
    scores, curves, records, ((arrays, diverged), _) = readings
    by_episodes = traced.spec.scoring.by_episodes

    def fitted(flags: Array, like: Array) -> Array:
        """A `Horde` has flags for each prediction, and may have scores for each too."""
        if flags.ndim > like.ndim:
            return flags.any(-1)
        return flags[..., None] if flags.ndim < like.ndim else flags

    if scores:
        no_score = ~library.isfinite(scores[0])
        if by_episodes:  # If its first episode never ended, a run with sound weights has no return.
            no_score = no_score & ~fitted(unfinished, no_score)  # pyright: ignore[reportArgumentType]
        # A score of all the predictions together cannot say which of them diverged.
        is_explained = diverged.ndim > no_score.ndim and diverged.any(-1)
        diverged = diverged | fitted(no_score & ~library.asarray(is_explained), diverged)
    results = arrays | (records or {}) | {"diverged": diverged}
    if unfinished is not None:
        results["unfinished"] = unfinished
    for number, (name, metric) in enumerate(traced.metrics.items()):
        void = ~library.isfinite(scores[number])
        if not metric.survives_divergence:
            void = void | fitted(diverged, void)
        if unfinished is not None and (by_episodes or metric.per_episode):
            void = void | fitted(unfinished, void)
        worst = -np.inf if metric.goal == "max" else np.inf
        for variable, curve in _variables(traced, number, name):
            results[variable] = library.where(void, worst, scores[number])
            if curves:
                results[curve] = library.where(
                    library.isfinite(curves[number]), curves[number], worst
                )
    return results


def _variables(traced: TracedSweep, number: int, name: str) -> list[tuple[str, str]]:
    """The names under which a metric's score and its curve are reported."""
    as_first = [(traced.metrics[name].variable, "curve")] * (number == 0)
    return as_first + [(name, f"{name}_curve")] * traced.spec.several_metrics


def result_types(parts: Sequence[TracedSweep]) -> dict[str, jax.ShapeDtypeStruct]:
    """The shape and dtype of each result of one run. Where parts differ, the largest shape.

    Results that would not fit in memory are refused.
    """
    types: dict[str, jax.ShapeDtypeStruct] = {}
    for part in parts:
        for name, own in _types_of(part).items():
            shape = types.get(name, own).shape
            if len(shape) != len(own.shape):
                raise InputError(
                    f"The learners' {name} have the shapes {shape} and {own.shape}, which cannot "
                    "share a variable. Sweep those learners apart."
                )
            dtype = np.promote_types(types.get(name, own).dtype, own.dtype)
            types[name] = jax.ShapeDtypeStruct(tuple(map(max, shape, own.shape)), dtype)
    spec = parts[0].spec
    many = ["prediction"] * any(part.predictions for part in parts)
    check_names_are_free(spec.grid.keys, [*types, spec.scoring.unit, *many])
    runs = math.prod(spec.grid.shape) * len(spec.seeds)
    sizes = {name: each.size * each.dtype.itemsize for name, each in types.items()}
    copies, most = (
        1 + jax.process_count() * (jax.process_count() > 1),
        max(sizes, key=sizes.__getitem__),
    )
    check_fits(runs, runs * sum(sizes.values()) * copies, f", most of it for {most}")
    return types


def _types_of(part: TracedSweep) -> dict[str, jax.ShapeDtypeStruct]:
    scoring, readings = part.spec.scoring, part.staged.program.result
    (arrays, flag), points = readings.final, scoring.points
    counts_episodes = scoring.by_episodes or any(x.per_episode for x in part.metrics.values())
    types = {name: arrays[name] for name in sorted(arrays)} | {"diverged": flag}
    types |= {"unfinished": flag.update(shape=())} if counts_episodes else {}
    taken = {*types, "seed", "feature", scoring.unit}
    for number, name in enumerate(part.metrics):
        for variable, curve in dict(_variables(part, number, name)[::-1]).items():
            if part.spec.several_metrics and variable in taken:
                raise InputError(f"The result uses the name {name!r} itself. Rename that metric.")
            taken |= {variable, curve, "curve"}
        for variable, curve in _variables(part, number, name):
            shape = readings.window[number].shape
            types[variable] = jax.ShapeDtypeStruct(shape, part.dtype)
            types |= {curve: jax.ShapeDtypeStruct((points, *shape), part.dtype)} if points else {}
    for name, each in readings.records.items():
        if name in {*taken, "weights", "curve", "unfinished"}:
            raise InputError(f"The result uses the name {name!r} itself. Rename that record.")
        dtype = part.dtype if scoring.binned and not is_float(each) else each.dtype
        types[name] = jax.ShapeDtypeStruct((points, *each.shape), dtype)
    return types
