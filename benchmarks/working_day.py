"""One process that prices 400 shapes of book and 1,000 payoff closures, for its memory maps, memory and time."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.timing import check, duration, line, peak_memory
from jaxsir.compiled.memory import memory_maps

PARAMETERS = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
STRIKES, DAYS = np.linspace(70, 130, 1000), 73 * np.arange(1, 11)


def quantlib_prices() -> np.ndarray:
    """Return the prices of all calls, of shape (days, strikes)."""
    process = peer.heston_process(100.0, peer.flat(0.03), peer.flat(0.0), list(PARAMETERS.values()))
    strikes, days = np.meshgrid(STRIKES, DAYS)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 192)
    return peer.pricer(peer.calls(strikes.ravel(), days.ravel()), engine)().reshape(days.shape)


def work(cache_folder: str) -> str:
    """Price 200 flat books and 200 grids, with Greeks for every tenth, and then the closures. Return a table's row."""
    if cache_folder:
        js.enable_cache(cache_folder)
    model, exact, random = js.Heston(spot=100.0, rates=0.03, **PARAMETERS), quantlib_prices(), np.random.default_rng(0)
    flat = [((length,), (length,)) for length in range(1, 2000, 10)]
    grids = [((expiries, 1), (strikes,)) for expiries in range(1, 11) for strikes in range(2, 100, 5)]
    start, maps, errors, deviations = time.perf_counter(), [], [], []
    for number, (of_days, of_strikes) in enumerate(flat + grids):
        days, strikes = random.integers(len(DAYS), size=of_days), random.integers(len(STRIKES), size=of_strikes)
        book = js.European(strike=STRIKES[strikes], expiry=DAYS[days] / 365)
        prices = js.greeks(model, book).price if number % 10 == 0 else js.price(model, book)
        errors.append(np.abs(np.asarray(prices) - exact[days, strikes]).max())
        maps.append(memory_maps())
    method = js.MonteCarlo(paths=8192, key=jax.random.key(0))
    for strike, expected in zip(STRIKES, exact[4], strict=True):
        call = js.PathPayoff(payoff=lambda path, k=float(strike): jnp.maximum(path.stock[-1] - k, 0.0), times=[1.0])
        value, error = map(float, js.estimate(model, call, method))
        deviations.append(abs(value - expected) / error)
        maps.append(memory_maps())
    check(max(errors), 1e-8, "The books")
    check(max(deviations), 4, "The closures, in standard errors")
    name = f"400 books and 1,000 closures, {'with' if cache_folder else 'without'} `enable_cache`, with compiling"
    memory = f"{peak_memory():.2f} GB and {max(maps):,} maps"
    accuracy = f"{max(errors):.0e}; {max(deviations):.1f} standard errors"
    return line(name, duration(time.perf_counter() - start), "", memory, "", "", "", accuracy)


def rows() -> Iterator[str]:
    code = "import sys; from benchmarks.working_day import work; print(work(sys.argv[1]), end='')"
    with tempfile.TemporaryDirectory() as folder:
        for cache_folder in ("", folder):
            yield subprocess.check_output([sys.executable, "-c", code, cache_folder], text=True)
