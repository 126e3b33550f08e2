import gc
import os

import jax
from hypothesis import settings

import jaxsir  # noqa: F401  (switches JAX to float64)

gc.set_threshold(100_000)  # tracing makes many objects and little garbage
os.environ["JAXSIR_CACHE"] = "off"
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
