import gc
import os
import time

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
# With JAXSIR_TEST_COMPILER=default, every test runs under the compiler's settings that users have.
AS_FOR_USERS = os.environ.get("JAXSIR_TEST_COMPILER") == "default"
# JAX 0.10 still has XLA's older code generator, which compiles in half the time.
if jaxlib.__version__.startswith("0.10.") and not AS_FOR_USERS:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--start-by", type=float, help="Skip the tests that would start after this Unix time.")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if (latest := item.config.getoption("--start-by")) is not None and time.time() > latest:
        pytest.skip("it was not reached by the time in --start-by")
    # Most tests wait for the compiler, whose optimiser doubles the wait to make a program three times as fast.
    plain = item.get_closest_marker("optimised") is None and not AS_FOR_USERS
    if plain != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", plain)
        jax.clear_caches()  # or a test would run whichever kind of program an earlier one left
