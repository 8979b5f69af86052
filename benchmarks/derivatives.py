"""What the derivative of a run by its step size costs, beside its value and beside plain JAX."""

import functools

import jax
import numpy as np
import plain
import tables
from cases import maker, record, use_precision
from measure import check_agreement, side_by_side

import tdjax as td

MODES = {
    "value": lambda loss: loss,
    "jvp": lambda loss: lambda size, data: jax.jvp(lambda x: loss(x, data), (size,), (1.0,))[1],
    "grad": jax.grad,
}


REPEATS = 10


def repeated(call):
    return [jax.block_until_ready(call()) for _ in range(REPEATS)][-1]


def generated(learner, data):
    return learner.estimate(td.run(learner, data)).weights


def loss(run, make, size, data):
    return (run(make(0.7, size), data) ** 2).sum()


def main(options):
    use_precision("float32")
    tables.heading("Derivatives of a run by its step size, under jit(vmap(...))")
    tables.columns(
        "Learner", "Mode", "ns per update", "Time over the value's", "Speed-up over plain"
    )
    runs, steps = (2, 64) if options.quick else (64, 20_000)
    sizes = np.geomspace(1e-4, 1e-3, runs, dtype="f4")
    for name in ["TD"] if options.quick else ["TD", "TDC", "TrueOnlineTD"]:
        make = maker(name)
        data = jax.tree.map(lambda x: x[0], record(make(0.7, 0.1), 1, steps, 16, "float32"))
        batches = [
            jax.jit(jax.vmap(mode(functools.partial(loss, run, make)), (0, None)))
            for run in (generated, plain.scan)
            for mode in MODES.values()
        ]
        calls = [functools.partial(each, sizes, data) for each in batches]
        # A short call after a long one would find the caches cold, so ours are repeated.
        times = side_by_side(
            *(
                (functools.partial(repeated, x), REPEATS * runs * steps)
                for x in calls[: len(MODES)]
            ),
            *((x, runs * steps) for x in calls[len(MODES) :]),
        )
        for mode, ours, theirs in zip(MODES, times, times[len(MODES) :]):
            check_agreement(f"{name}, {mode}", ours.output, theirs.output)
            ratios = ours.seconds / times[0].seconds, theirs.nanoseconds / ours.nanoseconds
            tables.row(name, mode, ours.nanoseconds, *ratios)
