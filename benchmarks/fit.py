"""One long run of td.fit against a bare lax.scan."""

import functools

import jax
import plain
import tables
from cases import maker, record, use_precision
from measure import check_agreement, side_by_side

import tdjax as td


def compare(name, steps):
    learner = maker(name)(0.5, 0.01)
    data = jax.tree.map(lambda field: field[0], record(learner, 1, steps, 8, "float32"))
    ours, theirs = side_by_side(
        (lambda: td.fit(learner, data).weights, steps),
        (functools.partial(jax.jit(plain.scan), learner, data), steps),
    )
    check_agreement(f"td.fit of {name}", ours.output, theirs.output)
    tables.row(name, *plain.cells(ours, theirs))
    return f"Speed-up of td.fit, {name}", theirs.nanoseconds / ours.nanoseconds, "at least", 5


def main(options):
    use_precision("float32")
    names, steps = (["TD"], 100) if options.quick else (["TD", "LSTD"], 10**6)
    tables.heading(f"One run of {steps:,} steps, 8 features, float32, JAX {jax.__version__}")
    tables.columns("Learner", *plain.COLUMNS)
    tables.targets(*[compare(name, steps) for name in names])
