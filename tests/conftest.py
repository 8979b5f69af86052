import gc
import hashlib
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from tdjax.codegen import compiler

os.environ["MPLBACKEND"] = "Agg"
# Most of the tests' time is compiling. The fast path sets its own level, so it runs as shipped.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA stops at a flag that it no longer knows.
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", flags)
gc.set_threshold(200_000, 50, 1000)  # Tracing makes many objects, and few cycles.
hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run with JAX's default precision")
    if hasattr(config, "cache"):
        # Workers, and later runs, read what one has compiled. An entry is found by its program, so
        # only a change to how kernels are compiled could make it stale.
        version = hashlib.sha256(Path(compiler.__file__).read_bytes()).hexdigest()[:16]
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir(f"jax-{version}")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Writing pytest's deep stack into every operation takes a good part of lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_sessionfinish():
    gc.freeze()  # Otherwise pytest and Python search gigabytes of programs for cycles as they exit.


@pytest.fixture(autouse=True)
def precision(request):
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield
