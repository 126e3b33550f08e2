import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest
import threadpoolctl
from hypothesis import settings

import jaxsir  # noqa: F401  (switches JAX to float64)

gc.set_threshold(100_000)  # tracing makes many objects and little garbage
os.environ["JAXSIR_CACHE"] = "off"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the tests already keep every core busy
threadpoolctl.threadpool_limits(1, "blas")
if jaxlib.__version__.startswith("0.10."):  # it still has XLA's older code generator, which compiles in half the time
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

MAPS = Path("/proc/self/maps")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests wait for the compiler, whose optimiser doubles the wait to make a program three times as fast."""
    plain = item.get_closest_marker("optimised") is None
    if plain != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", plain)
        jax.clear_caches()  # or a test would run whichever kind of program an earlier one left


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Each holds hundreds of memory maps, and XLA crashes when a process reaches Linux's limit of 65,530."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
