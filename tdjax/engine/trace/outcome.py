"""From what a batch of runs leaves behind to the arrays that a sweep reports."""

from collections.abc import Sequence
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Array, PyTree

from tdjax.core.errors import InputError
from tdjax.engine.specify.grid import check_names_are_free
from tdjax.engine.trace.batch import Shape, in_full_rank
from tdjax.engine.trace.one_run import OneRun, Run
from tdjax.engine.trace.traced_sweep import TracedSweep


def conclude(
    traced: TracedSweep, one: OneRun, run: Run, finished: PyTree, shape: Shape, library: ModuleType
) -> dict[str, Array]:
    """Arrays that broadcast to the batch's `shape`, made with NumPy or JAX as the `library`.

    A run that diverged or did not finish scores infinitely badly, so that no mean can skip it.
    """
    scoring = traced.spec.scoring
    (arrays, last_scores, diverged), (tallies, clock) = jax.tree.map(
        lambda x, axes: in_full_rank(x, axes, shape),
        (finished, (run.tallies, run.clock)),
        (one.finish_axes, (one.run_axes.tallies, one.run_axes.clock)),
    )
    results, scores = dict(arrays), list(last_scores)
    unfinished = clock < scoring.length if one.by_episodes else None
    for tally in tallies:
        count = float(scoring.last - scoring.first + 1)
        if tally.terms is not None:  # If no episode ends in the window, there is no score.
            unfinished, count = tally.terms == 0, tally.terms.clip(1).astype(tally.total.dtype)
        scores.append(tally.total / count)
    if scores:
        no_score = ~library.isfinite(scores[0])
        # A run whose first episode never ended has no return, however sound its weights are.
        diverged = diverged | (no_score & ~unfinished if one.by_episodes else no_score)  # pyright: ignore[reportOptionalOperand]
    results["diverged"] = diverged
    if unfinished is not None:
        results["unfinished"] = unfinished
    for number, (name, metric) in enumerate(traced.metrics.items()):
        void = ~library.isfinite(scores[number])
        if not metric.survives_divergence:
            void = void | results["diverged"]
        if unfinished is not None and (one.by_episodes or metric.per_episode):
            void = void | unfinished
        worst = -np.inf if metric.goal == "max" else np.inf
        score, curve = library.where(void, worst, scores[number]), None
        if len(scoring.curve):
            curve = tallies[number].curve[..., :-1]
            curve = library.where(library.isfinite(curve), curve, worst)
        for variable, curve_variable in _variables(traced, number, name):
            results |= {variable: score} | ({} if curve is None else {curve_variable: curve})
    return results


def _variables(traced: TracedSweep, number: int, name: str) -> list[tuple[str, str]]:
    """The names under which a metric's score and its curve are reported."""
    as_first = [(traced.metrics[name].variable, "curve")] * (number == 0)
    return as_first + [(name, f"{name}_curve")] * traced.spec.several_metrics


def result_types(parts: Sequence[TracedSweep]) -> dict[str, jax.ShapeDtypeStruct]:
    """The shape and dtype of each result of one run. Where parts differ, the largest shape."""
    types: dict[str, jax.ShapeDtypeStruct] = {}
    for part in parts:
        for name, own in _types_of(part).items():
            shape = types.get(name, own).shape
            if len(shape) != len(own.shape):
                raise InputError(
                    f"The estimates' {name} have the shapes {shape} and {own.shape}, which cannot "
                    "share a variable. Sweep those learners apart."
                )
            dtype = np.promote_types(types.get(name, own).dtype, own.dtype)
            types[name] = jax.ShapeDtypeStruct(tuple(map(max, shape, own.shape)), dtype)
    spec = parts[0].spec
    check_names_are_free(spec.grid.keys, [*types, spec.unit])
    return types


def _types_of(part: TracedSweep) -> dict[str, jax.ShapeDtypeStruct]:
    flag, points = jax.ShapeDtypeStruct((), bool), len(part.spec.scoring.curve)
    types = {name: each for name, each in sorted(part.arrays.items()) if name[0] != "_"}
    types |= {"diverged": flag} | ({"unfinished": flag} if part.ending else {})
    taken = {*types, "seed", "feature", part.spec.unit}
    for number, name in enumerate(part.metrics):
        for variable, curve in dict(_variables(part, number, name)[::-1]).items():
            if part.spec.several_metrics and variable in taken:
                raise InputError(f"The result uses the name {name!r} itself. Rename that metric.")
            taken |= {variable, curve, "curve"}
        for variable, curve in _variables(part, number, name):
            types[variable] = jax.ShapeDtypeStruct((), part.dtype)
            types |= {curve: jax.ShapeDtypeStruct((points,), part.dtype)} if points else {}
    return types
