"""The steps of ordinary_steps.py under a user's own jit and vmap: td.scan beside lax.scan."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import tables
from cases import record, use_precision
from measure import check_agreement, side_by_side
from ordinary_steps import FEATURES, RULES

import tdjax as td
from tdjax.engine import loop

# How many step sizes and how many seeds. Each seed has its own data.
BATCHES = {"One run": (1, 1), "32 step sizes": (32, 1), "16 seeds": (1, 16)}
WORK, MOST_STEPS = 3e8, 20_000


def train(scan, rule, rate, data):
    state = scan(lambda state, t: (rule.step(rate, state, t), None), rule.start, data)[0]
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(state) if x.dtype == "float32"])


def rivals(rule, sizes, seeds, work):
    steps = int(np.clip(work / (rule.work * sizes * seeds), 2, MOST_STEPS))
    data = record(td.TD(alpha=0.1), seeds, steps, FEATURES, "float32")
    rates = np.geomspace(1e-3, 1e-4, sizes, dtype="f4")
    for scan in (td.scan, jax.lax.scan):
        run = jax.vmap(jax.vmap(functools.partial(train, scan, rule), (0, None)), (None, 0))
        yield functools.partial(jax.jit(run), rates, data), steps * sizes * seeds


def speed_up(name, batch, work=WORK):
    """The speed over plain's, and whether the step was generated."""
    with loop.fallbacks() as reasons:
        ours, theirs = side_by_side(*rivals(RULES[name](), *batch, work))
    check_agreement(name, ours.output, theirs.output)
    return theirs.seconds / ours.seconds, not reasons


def main(options):
    use_precision("float32")
    tables.heading("Users' own steps: the speed of td.scan over that of lax.scan")
    batches = {"Two runs": (2, 1)} if options.quick else BATCHES
    tables.columns("Step", *batches)
    slowest = np.inf
    for name in list(RULES)[::14] if options.quick else RULES:
        results = [
            speed_up(name, each, 1e4 if options.quick else WORK) for each in batches.values()
        ]
        tables.row(name, *(ratio if generated else "left to XLA" for ratio, generated in results))
        slowest = min([slowest, *(ratio for ratio, generated in results if generated)])
    print(f"\nThe smallest speed-up of a generated step is {slowest:.3g}.")
