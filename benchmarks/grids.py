"""The survey's TDC and LSTD grids: td.sweep beside plain jit(vmap(scan)), on the same cores."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import tdjax as td

SEEDS, STEPS = 30, 10_000
LAMS = [0, 0.4, 0.7, 0.9, 1]
SIZES = {
    "a0": [1e-3, 3e-3, 1e-2],
    "ac": [10, 100, 1000],
    "b0": [1e-3, 3e-3, 1e-2],
    "bc": [10, 100, 1000],
}


def tdc(lam, a0, ac, b0, bc):
    return td.TDC(lam, alpha=td.Harmonic(a0, ac), beta=td.Harmonic(b0, bc, 2 / 3))


def plain(make, grid, data):
    """What one would write by hand, with the seeds shared among the cores."""

    def run(setting, transitions):
        learner = make(*setting)
        start = learner.init(transitions.features.shape[-1], dtype=setting.dtype)
        return jax.lax.scan(lambda s, t: (learner.step(s, t), None), start, transitions)[0].weights

    batched = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))
    settings = np.array(list(itertools.product(*grid.values())), data.features.dtype)
    cores = len(os.sched_getaffinity(0))
    shares = [jax.tree.map(lambda x, s=s: x[s], data) for s in np.array_split(range(SEEDS), cores)]

    def call():
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(
                list(pool.map(lambda d: np.asarray(batched(settings, d)), shares)), 1
            )

    return call


def timed(call):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times[1:]), times[0] - min(times[1:])


def compare(name, make, grid, dtype):
    data = jax.vmap(lambda seed: td.Garnet(100, 4, 3, 20).sample(STEPS, seed))(np.arange(SEEDS))
    data = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, data)
    ours, fast, compiling = timed(lambda: td.sweep(make, grid, data)["weights"].values)
    theirs, slow, _ = timed(plain(make, grid, data))
    tolerance = 1e-2 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(ours.reshape(theirs.shape), theirs, atol=tolerance)
    per_update = 1e9 / (theirs[..., 0].size * STEPS)
    print(
        f"{name:5} {dtype.__name__}  tdjax {fast * per_update:6.1f} ns  plain "
        f"{slow * per_update:6.1f} ns  ratio {slow / fast:4.1f}  (compiled for {compiling:.1f} s)"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for dtype in (np.float32, np.float64):
        compare("TDC", tdc, {"lam": LAMS} | SIZES, dtype)
        compare("LSTD", td.LSTD, {"lam": LAMS}, dtype)
