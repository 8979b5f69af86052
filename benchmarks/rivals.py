"""TD, TDC and LSTD against hand-vectorised C and the core's peak; TD against rlax and NumPy."""

import importlib.util
import itertools

import limit
import tables
from cases import PRECISIONS, Case, usual_layout
from other_td import with_numpy, with_rlax

# Per update, with p features. What step sizes share (the trace and Δφ) is left out.
MULTIPLY_ADDS = {
    "TD": ("2p", lambda p: 2 * p),
    "TDC": ("8p", lambda p: 8 * p),
    "LSTD": ("3p² + 5p", lambda p: 3 * p * p + 5 * p),
}


def report(case, label, ours, theirs, peak):
    at_peak = MULTIPLY_ADDS[case.name][1](case.features) / peak
    tables.row(
        case.name if len(case.grid["lam"]) > 1 else f"{case.name}(0)",
        case.features,
        case.precision,
        label,
        ours.nanoseconds,
        theirs.nanoseconds,
        ours.nanoseconds / theirs.nanoseconds,
        f"{at_peak / ours.nanoseconds:.0%} / {at_peak / theirs.nanoseconds:.0%}",
        f"{ours.compile_seconds:.1f} / {theirs.compile_seconds:.1f}",
        f"{ours.megabytes:.0f} / {theirs.megabytes:.0f}",
    )


def against_rlax(features, precision, peak, quick):
    lams, sizes, seeds = usual_layout("TD")
    case = Case("TD", features, precision, (1, lams * sizes, seeds))
    case.grid["lam"] = [0.0]
    report(case, "rlax", *case.prepare(quick).against(with_rlax, 12), peak)


def main(options):
    precisions, widths = (["float32"], [8]) if options.quick else (PRECISIONS, [8, 20])
    has_rlax = importlib.util.find_spec("rlax") is not None
    tables.heading("Rivals")
    tables.columns(
        *("Learner", "Features", "Precision", "Rival", "tdjax, ns per update"),
        *("Rival, ns per update", "tdjax's time over the rival's", "Share of peak (tdjax / rival)"),
        *("Compile, s (tdjax / rival)", "Peak rise, MB (tdjax / rival)"),
    )
    peaks, worst = {}, dict.fromkeys(MULTIPLY_ADDS, 0.0)
    for precision, features in itertools.product(precisions, widths):
        for name in MULTIPLY_ADDS:
            case = Case(name, features, precision, usual_layout(name))
            ours, native = case.prepare(options.quick).against(limit.hand_vectorised)
            if precision not in peaks:
                peaks[precision] = limit.peak_per_nanosecond(features, precision)
            report(case, "C", ours, native, peaks[precision])
            worst[name] = max(worst[name], ours.nanoseconds / native.nanoseconds)
            if name == "TD":
                report(case, "NumPy", *case.against(with_numpy, 20), peaks[precision])
        if has_rlax:
            against_rlax(features, precision, peaks[precision], options.quick)
    measured = ", ".join(f"{peak:.1f} in {precision}" for precision, peak in peaks.items())
    counts = ", ".join(f"{name} {formula}" for name, (formula, _) in MULTIPLY_ADDS.items())
    print(f"\nPeak multiply-adds per ns: {measured}. Counted per update: {counts}.")
    if not has_rlax:
        print("rlax is not installed, so its rows are left out.")
    tables.targets(
        *((f"{name}, worst time over C's", worst[name], "at most", 1.2) for name in worst)
    )
