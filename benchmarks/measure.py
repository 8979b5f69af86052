"""The time, compile time and memory of a call, and the check that two outputs agree."""

import ctypes
import os
import statistics
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROUNDS, PATIENCE_SECONDS = 5, 2.0


class Measurement(NamedTuple):
    output: np.ndarray
    seconds: float
    nanoseconds: float  # per update
    compile_seconds: float  # what the first call took beyond the median
    megabytes: float  # how far resident memory rose in the first call, compiling included


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def timed(call):
    start = time.perf_counter()
    output = np.asarray(call())
    return output, time.perf_counter() - start


def watched(call):
    """Time a call while sampling memory: the kernel's own peak spans the whole process."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # Otherwise, pages freed by an earlier case would hide this one's.
    samples, finished = [resident_megabytes()], threading.Event()

    def sample():
        while not finished.wait(0.01):
            samples.append(resident_megabytes())

    watcher = threading.Thread(target=sample)
    watcher.start()
    try:
        output, seconds = timed(call)
        samples.append(resident_megabytes())
    finally:
        finished.set()
        watcher.join()
    return output, seconds, max(samples) - samples[0]


def side_by_side(*rivals, rounds=3):
    """A measurement of each (call, updates). They take turns, as a machine's speed drifts."""
    firsts, times = [watched(call) for call, _ in rivals], []
    while len(times) < rounds or (len(times) < ROUNDS and np.sum(times) < PATIENCE_SECONDS):
        times.append([timed(call)[1] for call, _ in rivals])
    medians = map(statistics.median, zip(*times))
    return [
        Measurement(output, seconds, seconds * 1e9 / updates, max(first - seconds, 0), megabytes)
        for (output, first, megabytes), seconds, (_, updates) in zip(firsts, medians, rivals)
    ]


def check_agreement(name, ours, theirs):
    """Weights must be finite, and equal to within a share of the largest."""
    largest = np.abs(theirs).max()
    if not 0 < largest < np.inf:
        raise AssertionError(f"{name}: the largest weight is {largest}")
    tolerance = 1e-2 if theirs.dtype == np.float32 else 1e-7
    np.testing.assert_allclose(
        ours.reshape(theirs.shape), theirs, rtol=0, atol=tolerance * largest, err_msg=name
    )
