"""TD, TDC and LSTD against hand-vectorised C and Numba; TD against rlax and NumPy too."""

import importlib.util
import itertools
from collections import defaultdict
from statistics import geometric_mean

import limit
import tables
from cases import PRECISIONS, Case, usual_layout
from other_td import with_numpy, with_rlax

# Per update, with p features. What step sizes share (the trace and Δφ) is left out.
MULTIPLY_ADDS = {"TD": lambda p: 2 * p, "TDC": lambda p: 8 * p, "LSTD": lambda p: 3 * p * p + 5 * p}


def report(case, rival, ours, theirs, peak):
    ratio = ours.nanoseconds / theirs.nanoseconds
    share = MULTIPLY_ADDS[case.name](case.features) / peak / ours.nanoseconds
    name = case.name if len(case.grid["lam"]) > 1 else f"{case.name}(0)"
    times = ours.nanoseconds, theirs.nanoseconds, ratio, f"{share:.0%}"
    tables.row(name, case.features, case.precision, rival, *times, ours.compile_seconds)
    return ratio


def main(options):
    precisions, widths = (["float32"], [8]) if options.quick else (PRECISIONS, [8, 16, 24])
    missing = [name for name in ("rlax", "numba") if importlib.util.find_spec(name) is None]
    tables.heading("Rivals")
    tables.columns(
        *("Learner", "Features", "Precision", "Rival", "tdjax, ns per update"),
        *("Rival, ns per update", "tdjax's time over the rival's", "tdjax's share of the peak"),
        "tdjax compiling, s",
    )
    peaks, ratios = {}, defaultdict(list)
    for precision, features in itertools.product(precisions, widths):
        peak = peaks[precision] = peaks.get(precision) or limit.peak_per_nanosecond(8, precision)
        others = precision == "float32" and features in (8, 24)
        for name in MULTIPLY_ADDS:
            case = Case(name, features, precision, usual_layout(name)).prepare(options.quick, 1.4)
            ratios[name].append(report(case, "C", *case.against(limit.hand_vectorised), peak))
            if others and "numba" not in missing and (name == "TD" or not options.quick):
                from numba_loops import with_numba

                report(case, "Numba", *case.against(with_numba, 12), peak)
            if others and name == "TD":
                report(case, "NumPy", *case.against(with_numpy, 20), peak)
        if others and "rlax" not in missing:
            lams, sizes, seeds = usual_layout("TD")
            case = Case("TD", features, precision, (1, lams * sizes, seeds))
            case.grid["lam"] = [0.0]
            report(case, "rlax", *case.prepare(options.quick).against(with_rlax, 12), peak)
    tables.columns("Learner", "Time over C's, geometric mean", "Least", "Most")
    for name, each in ratios.items():
        tables.row(name, geometric_mean(each), min(each), max(each))
    measured = ", ".join(f"{peak:.1f} in {precision}" for precision, peak in peaks.items())
    print(f"\nThe core's peak, in multiply-adds per ns, is {measured}.")
    for name in missing:
        print(f"{name} is not installed, so its rows are left out.")
