"""The survey's TDC and LSTD grids against plain jit(vmap(scan))."""

import math

import jax
import numpy as np
import plain
import tables
from cases import PRECISIONS, use_precision
from measure import check_agreement, side_by_side

import tdjax as td

LAMS = {"lam": [0, 0.4, 0.7, 0.9, 1]}
ALPHAS = {"a0": [1e-3, 3e-3, 1e-2], "ac": [10, 100, 1000]}
BETAS = {"b0": [1e-3, 3e-3, 1e-2], "bc": [10, 100, 1000]}
TDC_GRID = LAMS | ALPHAS | BETAS


def survey_size(options):
    """Seeds and steps."""
    return (2, 100) if options.quick else (30, 10_000)


def tdc(lam, a0, ac, b0, bc):
    return td.TDC(lam, alpha=td.Harmonic(a0, ac), beta=td.Harmonic(b0, bc, 2 / 3))


def compare(name, make, grid, data, shorter_by):
    def sweep(steps=None):
        return td.sweep(make, grid, data, steps=steps, progress=False)["weights"].values

    seeds, steps = data.reward.shape
    lanes, fewer = seeds * math.prod(map(len, grid.values())), steps // shorter_by
    start = jax.tree.map(lambda field: np.asarray(field)[:, :fewer], data)
    ours, theirs = side_by_side(
        (sweep, lanes * steps), (plain.sweep(make, grid, start), lanes * fewer)
    )
    check_agreement(name, ours.output if fewer == steps else sweep(fewer), theirs.output)
    tables.row(name, data.features.dtype, lanes, *plain.cells(ours, theirs))


def main(options):
    seeds, steps = survey_size(options)
    tables.heading(f"The survey's grids: 20 features, {seeds} seeds, {steps:,} steps")
    tables.columns("Learner", "Precision", "Lanes", *plain.COLUMNS)
    for precision in ["float64"] if options.quick else PRECISIONS:
        use_precision(precision)
        sample = jax.vmap(lambda seed: td.Garnet(100, 4, 3, 20).sample(steps, seed))
        data = jax.jit(sample)(np.arange(seeds))
        if not options.quick:
            compare("TDC", tdc, TDC_GRID, data, shorter_by=10)
        compare("LSTD", td.LSTD, LAMS, data, shorter_by=1)
