"""Build and call limit.c."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from cases import HALVING_STEP, INITIAL_SCALE
from measure import timed

FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffp-contract=fast -fopenmp-simd -shared -fPIC"
ARRAYS = ["features", "reward", "next_features", "discount", "rho", "lam", "size", "out"]


class Sweep(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_long) for name in ("seeds", "steps", "lams", "sizes")),
        *((name, ctypes.c_double) for name in ("halving_step", "initial_scale")),
        *((name, ctypes.c_void_p) for name in ARRAYS),
    ]


@functools.cache
def library(features, precision):
    real = {"float32": "float", "float64": "double"}[precision]
    source = Path(__file__).with_suffix(".c")
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/limit.so"
        defines = f"-DP={features}", f"-DREAL={real}"
        subprocess.run(["gcc", *FLAGS.split(), *defines, source, "-o", built], check=True)
        return ctypes.CDLL(built)


def hand_vectorised(case, data):
    lams, sizes = case.grid["lam"], case.grid.get("size", [0])
    out = np.empty((len(lams), len(sizes), case.seeds, case.features), case.precision)
    arrays = [np.ascontiguousarray(x, case.precision) for x in (*data[:5], lams, sizes)]
    counts = *data.reward.shape, len(lams), len(sizes)

    def call():
        addresses = [array.ctypes.data for array in (*arrays, out)]
        sweep = Sweep(*counts, HALVING_STEP, INITIAL_SCALE, *addresses)
        getattr(library(case.features, case.precision), case.name)(ctypes.byref(sweep))
        return out

    return call


def peak_per_nanosecond(features, precision):
    """The most multiply-adds that one core does."""
    kernel = library(features, precision).peak
    kernel.argtypes, kernel.restype = [ctypes.c_long], ctypes.c_long
    runs = [timed(lambda: kernel(5_000_000)) for _ in range(5)]
    return max(float(count / seconds) for count, seconds in runs) / 1e9
