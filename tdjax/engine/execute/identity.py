"""What a sweep's numbers depend on, as digests: for its checkpoint, and in its result.

An attribute of the result maps a subject to its digest. Two results conflict if they give one
subject different digests. What cannot be compared between versions has the version in its subject.
"""

import itertools
import json
import sys
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from tdjax.engine.execute.checkpoint import Identity, software
from tdjax.engine.labels import condition_name
from tdjax.engine.specify.spec import SweepSpec
from tdjax.engine.trace.traced_sweep import TracedSweep
from tdjax.numerics.flags import NumericalFlags
from tdjax.tracing.cache import cached
from tdjax.tracing.digest import digest, object_digest, tree_digest

# Enough digits to tell things apart, where nobody is trying to make them collide.
_DIGITS = 16


def checkpoint_identity(parts: Sequence[TracedSweep]) -> Identity:
    spec, first = parts[0].spec, parts[0]
    values = [np.asarray(spec.grid.keys[name].values, float) for name in spec.grid.numeric]
    asked = (list(spec.grid.keys), spec.grid.shape, values, spec.seeds, spec.scoring[:4])
    kinds = [[x.learner_name, ", ".join(x.metrics) or "None", str(x.dtype)] for x in parts]
    data = digest(list(spec.problems.values()), first.weights)
    # New options at their defaults leave old digests unchanged.
    usual = "max" if first.problem.higher_is_better else "min"
    newer = [each.goal for each in first.metrics.values() if each.goal != usual]
    newer += [spec.scoring.episode_limit or [], ["several"] * spec.several_metrics]
    newer += [["binned"] * spec.scoring.binned, list(spec.records)]
    computed = [[_codes(x), x.setting.fixed, x.places, list(x.metrics)] for x in parts]
    return Identity(
        digest(asked, kinds, data if first.problem.recorded_steps else "", newer),
        digest(computed, data),
    )


def result_digests(parts: Sequence[TracedSweep]) -> dict[str, str]:
    """The attributes by which `td.combine` and the tables tell what does not belong together."""
    spec = parts[0].spec
    problems, tasks = {}, {}
    python = f"Python {sys.version_info.major}.{sys.version_info.minor}"
    for position, problem in spec.problems.items():
        condition = condition_name(spec.grid.labels(position, spec.problem_keys))
        problems[condition] = tree_digest(problem)[:_DIGITS]
        task = problem.task
        data = problems[condition] if task is problem else tree_digest(task)[:_DIGITS]
        code = object_digest(task, ignoring=jax.tree.leaves(task))[:_DIGITS]
        tasks[condition] = {f"data in {parts[0].dtype}": data, f"code in {python}": code}
    metrics = {
        name: {f"code in {python}": object_digest(each.function)[:_DIGITS]}
        for name, each in parts[0].metrics.items()
    }
    attributes = {
        "problems": problems,
        "labelled_values": dict(_labelled_values(spec)),
        "programs": {
            digest(subject)[:_DIGITS]: content[:_DIGITS]
            for part in parts
            for subject, content in _computation(part)
        },
        "tasks": tasks,
        "metric_functions": metrics,
    }
    if spec.records:
        attributes["record_functions"] = {
            name: {f"code in {python}": object_digest(read)[:_DIGITS]}
            for name, read in spec.records.items()
        }
    return {"software": software()[:_DIGITS]} | {n: json.dumps(x) for n, x in attributes.items()}


def _labelled_values(spec: SweepSpec) -> Iterator[tuple[str, str]]:
    """The numbers that are shown under a label. Any other value is part of a program."""
    for name in spec.grid.numeric:
        for label, value in zip(spec.grid.keys[name].labels, spec.grid.keys[name].values):
            if isinstance(label, str):
                yield condition_name({name: label}), condition_name({name: value})


def _computation(part: TracedSweep) -> Iterator[tuple[list[object], str]]:
    """The learner's fixed numbers, and the code, for each setting of the unswept keys."""
    spec = part.spec
    unswept = [name for name in spec.grid.keys if name not in part.swept]
    first = tuple(each[0] for each in part.places)
    learner = condition_name(spec.grid.labels(first, set(unswept) & set(spec.learner_keys)))
    for field, value in part.fixed_by_field.items():
        yield [learner, field], digest(value)
    if part.process.shortcuts.apply:  # That depends on the grid's values and on the path.
        key = ("code", *(each.fingerprint for each in part.programs))
        codes = cached(key, lambda: _codes(part.without_shortcuts()))
    else:
        codes = _codes(part)
    axes = spec.grid.axes(unswept)
    places = [each if axis in axes else each[:1] for axis, each in enumerate(part.places)]
    for setting in {
        condition_name(spec.grid.labels(x, unswept)) for x in itertools.product(*places)
    }:
        for record, code in codes.items():
            yield (
                [software(), part.whole_numbers, setting, record],
                digest(code, part.weights),
            )


def _codes(part: TracedSweep) -> dict[str, str]:
    """Each record has a digest of its own, so that results with different ones can be combined."""
    *others, readings = part.programs
    records = {
        name: readings.select(lambda each, name=name: each.records[name]).identity
        for name in readings.result.records
    }
    scores = readings.select(lambda each: each._replace(records={})) if records else readings
    return records | {"": digest([x.identity for x in (*others, scores)], NumericalFlags.current())}
