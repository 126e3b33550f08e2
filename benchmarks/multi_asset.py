"""A worst-of autocallable under local volatilities: its Greeks against its price, and its price against the assets."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxsir as js
from benchmarks.timing import Row, measure

METHOD = js.MonteCarlo(paths=100_000, key=jax.random.key(0))


def basket(count: int) -> js.MultiAsset:
    """Return simulated skewed surfaces, each with nodes of its own as fitted ones have, at a correlation of 0.6."""
    assets = []
    for i in range(count):
        times, log_levels = np.geomspace(0.05, 5.0, 20 + i), np.linspace(-1.0, 0.6, 25 + i)
        vols = (0.18 + 0.01 * i) * (1 - np.tanh(log_levels / (0.5 + np.sqrt(times))[:, None]))
        assets.append(js.LocalVol(spot=100.0, times=times, levels=100 * np.exp(log_levels), vols=vols, rates=0.03))
    return js.MultiAsset(assets=assets, correlation=0.6)


def rows() -> Iterator[Row]:
    note = js.Autocallable(initial=100.0, times=[1.0, 2.0, 3.0, 4.0, 5.0], coupon=0.07, protection=0.6, memory=True)
    prices = {count: measure(functools.partial(js.price, basket(count), note, METHOD)) for count in (1, 3, 10)}
    for count in (3, 10):
        work = f"Worst-of autocallable on {count} local volatilities, {METHOD.paths:,} paths"
        yield Row(work, prices[count], f"Our price on one asset, times {count}", count * prices[1].seconds, "")
    greeks = measure(functools.partial(js.greeks, basket(3), note, METHOD))
    yield Row("All its Greeks on 3, with cross gammas and correlations", greeks, "Our price", prices[3].seconds, "")
