"""Market Greeks of a barrier option and an autocallable, under a local volatility fitted to the simulated chain."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jax

import jaxsir as js
from benchmarks.american_book import twice
from benchmarks.timing import duration, line

CHAIN = Path(__file__).parents[1] / "data" / "simulated_chain.csv"


def rows() -> Iterator[str]:
    quotes = js.read_quotes(CHAIN).select_default()
    fit, spot = js.calibrate("local-vol", quotes), quotes.spot
    barrier = js.Barrier(strike=spot, expiry=1.0, barrier=0.8 * spot, up=False, knock_in=True, call=False)
    note = js.Autocallable(initial=spot, times=[1.0, 2.0, 3.0], coupon=0.07, protection=0.6, memory=True)
    cases = {
        "a barrier option, whose first call also differentiates the calibration": (barrier, None),
        "an autocallable on 100,000 paths": (note, js.MonteCarlo(paths=100_000, key=jax.random.key(0))),
    }
    for name, (contract, method) in cases.items():
        timing = twice(functools.partial(js.risk, fit, contract, method=method))
        yield line(f"`risk` of {name}", duration(timing.seconds), duration(timing.first - timing.seconds))
