"""Whole studies and short scripts, each in a new process, with compiling and plots included."""

import argparse
import csv
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import tables

ROOT = Path(__file__).resolve().parents[1]
# A script is timed after its imports, and from its last `start()`.
SCRIPT = """
import sys, time, numpy, xarray, tdjax as td
td.sweep, td.tune, td.TD, td.EmphaticTD, td.TDRC, td.ImplicitTD, td.Collision, td.Garnet
def start():
    global began
    began = time.perf_counter()
start()
{}
numpy.save(sys.argv[1] + "/script", [time.perf_counter() - began, *scores])
"""
TUNE = """
first = dict(lam=0.5, alpha=0.01)
scores = td.tune(td.TD, first, td.Garnet({}), seeds=30, steps={}, progress=False).setting.values()
"""
SCRIPTS = {
    "four_sweeps": """
grid = {"lam": [0, 0.5, 0.9, 1], "alpha": [2**-k for k in range(15)], "weighting": ["error"]}
results = [
    td.sweep(learner, grid, td.Collision(), seeds=50, steps=20_000, progress=False)
    for learner in (td.TD, td.EmphaticTD, td.TDRC, td.ImplicitTD)
]
scores = [each["error"].median("seed").min() for each in results[:3]]
""",
    "twenty_repeated_sweeps": """
for n in range(21):
    result = td.sweep(
        lambda lam, size: td.TD(lam, alpha=td.Harmonic(size, 100)),
        {"lam": [0.5, 0.9], "size": [0.01 * 0.9**n, 0.1 * 0.9**n]},
        td.Garnet(10, 2, 2, 4), seeds=2, steps=100, progress=False,
    )
    n or start()
scores = result["error"].values.ravel()
""",
    "short_tune": TUNE.format("30, 2, 2, 8", 10_000),
    "long_tune": TUNE.format("100, 4, 3, 20", 30_000),
}
STUDIES = [*SCRIPTS, "survey_tables", "collision", "implicit_pendulum"]


def once(python, name, cache):
    """The seconds, the peak memory in MB, and the score of each learner's best setting."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-m", "tdjax", "run", ROOT / "configs" / f"{name}.toml", "--out", folder]
        arguments = ["-c", SCRIPT.format(SCRIPTS[name]), folder] if name in SCRIPTS else arguments
        environment, start = os.environ | {"XDG_CACHE_HOME": cache}, time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([python, *arguments], cwd=folder, env=environment, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        assert status == 0, f"{name} failed with {python}"
        seconds, *scores = (
            read_script(folder) if name in SCRIPTS else (seconds, *read_study(folder))
        )
        return seconds, usage.ru_maxrss / 1024, scores


def read_script(folder):
    # Imported here because a child's peak memory starts from its parent's, which must stay small.
    import numpy as np

    return np.load(Path(folder, "script.npy")).tolist()


def read_study(folder):
    with open(Path(folder, "summary.csv"), encoding="utf-8-sig", newline="") as file:
        return [float(re.sub("^'", "", row["median"])) for row in csv.DictReader(file)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--against", metavar="PYTHON", help="a Python with another tdjax installed")
    parser.add_argument("--rounds", type=int, default=1, help="the table shows their median")
    options = parser.parse_args()
    pythons = [sys.executable, *filter(None, [options.against])]
    tables.heading("Whole studies")
    others = ["Other, s", "Other, MB", "Speed-up", "Scores within 5%"] * bool(options.against)
    tables.columns("Study", "Time, s", "Peak, MB", *others)
    for name in options.names:
        labels = [name, f"{name}, again"][: 1 + (name == "survey_tables")]
        runs = {key: [] for key in itertools.product(labels, pythons)}
        for _, python in itertools.product(range(options.rounds), pythons):
            with tempfile.TemporaryDirectory() as cache:
                for label in labels:
                    runs[label, python].append(once(python, name, cache))
        for label in labels:
            cells = [
                median(run[n] for run in runs[label, each]) for each in pythons for n in (0, 1)
            ]
            if options.against:
                pairs = list(zip(*(runs[label, each][0][2] for each in pythons), strict=True))
                agree = sum(abs(ours - theirs) <= 0.05 * abs(theirs) for ours, theirs in pairs)
                cells += [cells[2] / cells[0], f"{agree} of {len(pairs)}"]
            tables.row(label, *cells)


if __name__ == "__main__":
    main()
