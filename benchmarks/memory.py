"""Peak memory of a TD sweep at the survey's size, and at ten times each of its dimensions."""

import resource

import tables
from processes import in_process


def peak_of_sweep(options, sizes, seeds, steps):
    # Imported here because a child's peak starts from that of its parent, which must stay small.
    import numpy as np
    from cases import use_precision
    from grids import ALPHAS, LAMS

    import tdjax as td

    use_precision("float32")
    result = td.sweep(
        lambda lam, a0, ac: td.TD(lam, alpha=td.Harmonic(a0, ac)),
        LAMS | ALPHAS | {"a0": np.geomspace(1e-3, 1e-2, sizes).tolist()},
        td.Garnet(30, 2, 2, 8),
        seeds=seeds,
        steps=steps,
        progress=False,
    )
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return result["error"].size // seeds, peak_bytes / 1e6, result.nbytes / 1e6


def main(options):
    requests = {
        "The survey's": (3, 30, 10_000),
        "10× the steps": (3, 30, 100_000),
        "10× the seeds": (3, 300, 10_000),
        "10× the grid": (30, 30, 10_000),
    }
    if options.quick:
        requests = {"Tiny": (3, 2, 100)}
    tables.heading("Peak memory of a whole process")
    tables.columns("Size", "Settings", "Seeds", "Steps", "Peak, MB", "Growth, MB", "Results, MB")
    peaks = []
    for label, (sizes, seeds, steps) in requests.items():
        settings, peak, kept = in_process(2, "memory.peak_of_sweep", options, sizes, seeds, steps)
        peaks.append(peak)
        tables.row(label, settings, seeds, steps, peak, peak - peaks[0], kept)
