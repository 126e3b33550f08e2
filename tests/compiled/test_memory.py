"""The programs in memory are bounded, however many shapes and payoffs a process prices."""

import gc
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxsir as js
from jaxsir.compiled import keys, memory, programs
from jaxsir.compiled.memory import memory_maps
from tests import support as s
from tests.methods.test_fourier import quantlib

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's memory maps")


def price_of_batch(length):
    """A batch of models is not padded, so each length is a program of its own."""
    return js.price(s.black_scholes(sigma=np.full(length, 0.2)), js.European(strike=100.0, expiry=1.0))


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.fixture(params=["in memory", "on disk too"])
def _either_cache(request, tmp_path, monkeypatch):
    if request.param == "on disk too":
        monkeypatch.setattr(programs, "_folder", tmp_path)
        monkeypatch.setattr(keys, "IMPORTED_AT", time.time())


@pytest.mark.usefixtures("_either_cache")
def test_the_least_recently_used_programs_are_released(monkeypatch):
    monkeypatch.setattr(memory, "MOST_PROGRAMS", 4)
    jax.clear_caches()
    price_of_batch(1)
    with_one = live_programs()
    for length in range(2, 10):
        price_of_batch(length)
        with s.compilations() as compiled:
            price_of_batch(1)
        assert not compiled
    assert with_one < live_programs() <= with_one + 3
    jax.clear_caches()
    assert live_programs() < with_one


def test_programs_that_a_callers_vmap_compiles_are_released_as_a_last_resort(monkeypatch):
    def batch(length):
        jax.vmap(lambda strike: js.price(s.black_scholes(), js.European(strike=strike, expiry=1.0)))(np.ones(length))

    jax.clear_caches()
    for length in range(1, 4):
        batch(length)
    before = live_programs()
    monkeypatch.setattr(memory, "_limit_on_maps", memory_maps)
    monkeypatch.setattr(memory, "_WORTH_CLEARING", 0)
    monkeypatch.setattr(memory, "_SECONDS_BETWEEN_CHECKS", 0)
    monkeypatch.setattr(programs._kept, "_maps_after_clearing", 0)
    batch(1)
    assert live_programs() < before


# A day's work in small, with a bound on maps that is smaller in proportion.
WORKING_DAY = """
import json, sys, jax, jax.numpy as jnp, numpy as np, jaxsir as js
from jaxsir.compiled import memory
memory.MOST_MAPS, memory._LEAST_PROGRAMS = 2500, 4
if sys.argv[1]:
    js.enable_cache(sys.argv[1])
model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.03)
engine, maps, books, payoffs = js.MonteCarlo(paths=4096, key=jax.random.key(0)), [], [], []
for length in range(2, 400, 3):
    books.append(float(js.price(model, js.European(strike=np.linspace(150, 100, length), expiry=1.0))[-1]))
    maps.append(memory.memory_maps())
for strike in np.linspace(80, 120, 101):
    contract = js.PathPayoff(payoff=lambda path: jnp.maximum(path.stock[-1] - strike, 0), times=[1.0])
    payoffs.append(list(map(float, js.estimate(model, contract, engine))))
    maps.append(memory.memory_maps())
print(json.dumps([max(maps), books, payoffs]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("with_cache", [False, True])
def test_a_working_day_stays_within_its_maps_and_gets_the_right_prices(tmp_path, with_cache):
    command = [sys.executable, "-c", WORKING_DAY, str(tmp_path / "cache") * with_cache]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    most_maps, books, payoffs = json.loads(subprocess.check_output(command, env=environment))
    model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.03)
    exact = quantlib(model, np.linspace(80, 120, 101), np.ones(101))
    values, errors = np.transpose(payoffs)
    assert most_maps < 3500
    assert np.abs(np.array(books) - exact[50]).max() < 1e-8
    assert (np.abs(values - exact) < 4 * errors).all()
