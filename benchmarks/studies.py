"""Whole studies: as a command from a cold start, and again in one process once compiled."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import tdjax as td

ROBUSTNESS = ["grid.beta0.num=60", "steps=5000", "only=constant"]
COMMANDS = {
    "survey": ["survey_tables"],
    "robustness": ["implicit_mrp", *(f"--set={change}" for change in ROBUSTNESS)],
    "access_control": ["implicit_access_control"],
    "pendulum": ["implicit_pendulum"],
    "collision": ["collision"],
}


def command(name, cache, label):
    with tempfile.TemporaryDirectory() as folder:
        arguments = [sys.executable, "-m", "tdjax", "run", *COMMANDS[name], "--out", folder]
        start = time.perf_counter()
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, f"{name} failed"
        print(f"{label:15}{time.perf_counter() - start:6.1f} s {usage.ru_maxrss / 1024:6.0f} MB")


def compiled_robustness():
    """60 step sizes × 4 methods × 50 trials × 5,000 steps, problems and sampling included."""

    def standard(beta):
        return td.AverageTD(0.25, beta=beta)

    def implicit(beta, radius):
        bound = jax.numpy.where(radius < np.inf, 1, np.inf)
        return td.ImplicitAverageTD(0.25, beta=beta, radius=radius, reward_radius=bound)

    grid, times = {"beta": np.linspace(0.05, 3, 60)}, []
    options = {"data": td.RandomRewardProcess(), "seeds": 50, "steps": 5000}
    for _ in range(6):
        start = time.perf_counter()
        td.sweep(standard, grid, **options)
        td.sweep(implicit, grid | {"radius": [1000, 5000, np.inf]}, **options)
        times.append(time.perf_counter() - start)
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    print(
        f"robustness, {precision}: {np.median(times[1:]):.2f} s compiled, {times[0]:.1f} s at first"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(COMMANDS))
    names = parser.parse_args().names
    for name in names:
        with tempfile.TemporaryDirectory() as cache:
            command(name, cache, name)
            if name == "survey":
                command(name, cache, "survey, cached")
    for x64 in (False, True) * ("robustness" in names):
        with jax.enable_x64(x64):
            compiled_robustness()
