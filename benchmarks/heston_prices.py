"""2,000 Heston prices over 20 expiries from a week to 10 years, to 1e-8 at spot 100."""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.timing import Row, check, measure

PARAMETERS = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7}
MODEL = js.Heston(spot=100.0, **PARAMETERS, rates=0.03, dividend=0.01)
DAYS = np.geomspace(7, 3650, 20).round()[:, None]
GRID = js.European(strike=100 * np.exp(np.sqrt(DAYS / 365) * np.linspace(-0.5, 0.5, 100)), expiry=DAYS / 365)
CHAIN = js.European(strike=GRID.strike.ravel(), expiry=np.repeat(GRID.expiry, 100))
ACCURACY = 1e-8


def rows() -> Iterator[Row]:
    model = ql.HestonModel(peer.heston_process(100.0, peer.flat(0.03), peer.flat(0.01), list(PARAMETERS.values())))
    options = peer.calls(CHAIN.strike, np.repeat(DAYS, 100))
    fastest, exact = peer.fastest_heston_engine(model, options, ACCURACY)
    theirs = measure(peer.pricer(options, peer.HESTON_ENGINES[fastest](model)))

    for form, contracts in (("a grid", GRID), ("a ragged chain", CHAIN)):
        ours = measure(functools.partial(js.price, MODEL, contracts))
        error = np.abs(ours.result.ravel() - exact).max()
        check(error, ACCURACY, "Heston prices")
        yield Row(f"2,000 Heston prices as {form}", ours, fastest, theirs.seconds, f"{error:.0e}")
    greeks = measure(functools.partial(js.greeks, MODEL, CHAIN))
    up, down = (js.price(MODEL.replace(spot=100 + h), CHAIN) for h in (1e-3, -1e-3))
    error = np.abs(greeks.result.delta - (up - down) / 2e-3).max()
    check(error, 1e-6, "Deltas")
    yield Row("`greeks` on that chain, with all sensitivities", greeks, "Our own prices", ours.seconds, f"{error:.0e}")
