"""Peak memory of a TD sweep at the survey's size, and at ten times each of its dimensions.

Also the memory that compiled programs hold, and what is left of it after `jax.clear_caches()`.
"""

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


def kept_per_program(options, programs):
    """The process's growth for each program, before and after clearing, in a second round."""
    import jax
    import numpy as np
    from measure import resident_megabytes

    import tdjax as td

    features = np.random.default_rng(0).random((101, 5), "f4") / 3
    data, sizes = td.Transition(features[:-1], features[1:, 0], features[1:], 0.9), []
    for first in (0, programs):
        for n in range(first, first + programs):
            td.run(td.TD(alpha=lambda step, n=n: 0.1 / (1 + n + step)), data)
        sizes.append(resident_megabytes())
        jax.clear_caches()
        sizes.append(resident_megabytes())
    return [(size - sizes[1]) / programs for size in sizes[2:]]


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
    tables.columns("Programs", "MB for each", "MB for each, after jax.clear_caches()")
    programs = 1 if options.quick else 60
    tables.row(programs, *in_process(2, "memory.kept_per_program", options, programs))
