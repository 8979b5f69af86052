"""`tdjax evaluate` on a simulated log with 20 features, as a whole command."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

LENGTH = 100


def write_log(path, rows):
    rng = np.random.default_rng(0)
    for first in range(0, rows, 250_000):
        index = np.arange(first, min(rows, first + 250_000))
        states = rng.normal(size=(len(index), 20)).round(5)
        table = pd.DataFrame(states, columns=[f"state_{i}" for i in range(20)])
        table["episode"], table["step"] = np.divmod(index, LENGTH)
        table["reward"] = states[:, 0] + 1
        table.to_csv(path, mode="a", header=not first, index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="*", default=[1_000_000])
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            write_log(log := Path(folder, "log.csv"), rows)
            flags = ["--discount=0.9", "--features=state_*", "--ends=terminated", "--json"]
            start = time.perf_counter()
            command = [sys.executable, "-m", "tdjax", "evaluate", log, *flags]
            _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
            assert status == 0, "evaluate failed"
            seconds = time.perf_counter() - start
            print(f"{rows:,} rows: {seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MB", flush=True)
