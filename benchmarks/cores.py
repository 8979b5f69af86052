"""The survey's TDC grid, sampling and scoring included, on two cores against one."""

import math

import tables
from cases import use_precision
from grids import TDC_GRID, survey_size, tdc
from measure import check_agreement, side_by_side
from processes import core_count, in_process

import tdjax as td


def time_grid(options):
    use_precision("float32")
    seeds, steps = survey_size(options)
    problem = td.Garnet(100, 4, 3, 20)

    def sweep():
        return td.sweep(tdc, TDC_GRID, problem, seeds=seeds, steps=steps, progress=False)["weights"]

    return side_by_side((sweep, seeds * steps * math.prod(map(len, TDC_GRID.values()))))[0]


def main(options):
    tables.heading("Two cores against one: the survey's TDC grid on a Garnet")
    if core_count() < 2:
        print("\nSkipped: only one core is available.", flush=True)
        return
    tables.columns("Cores", "Call, s", "ns per update", "Compile, s", "Peak rise, MB")
    runs = []
    for cores in (1, 2):
        run = in_process(cores, "cores.time_grid", options)
        tables.row(cores, run.seconds, run.nanoseconds, run.compile_seconds, run.megabytes)
        runs.append(run)
    one, two = runs
    check_agreement("two cores against one", two.output, one.output)
    tables.targets(("Speed-up on two cores", one.seconds / two.seconds, "at least", 1.8))
