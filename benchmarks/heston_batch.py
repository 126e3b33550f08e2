"""10,000 seeded Heston models, each at 8 expiries and 11 strikes, to 1e-8 at spot 100. QuantLib does a sample."""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.timing import Row, check, measure

COUNT, SAMPLE, ACCURACY = 10_000, 100, 1e-8
RANGES = {"v0": (0.01, 0.16), "kappa": (0.5, 5.0), "theta": (0.01, 0.16), "xi": (0.1, 1.0), "rho": (-0.9, 0.0)}
POINTS = np.random.default_rng(0).uniform(*np.transpose(list(RANGES.values())), (COUNT, len(RANGES)))
MODELS = js.Heston(spot=100.0, **dict(zip(RANGES, POINTS.T, strict=True)), rates=0.03, dividend=0.01)
DAYS = np.array([37, 110, 219, 329, 438, 548, 657, 730])[:, None]
GRID = js.European(strike=np.linspace(50, 150, 11), expiry=DAYS / 365)


def rows() -> Iterator[Row]:
    options = peer.calls(*(x.ravel() for x in np.broadcast_arrays(GRID.strike, DAYS)))
    curves = peer.flat(0.03), peer.flat(0.01)
    model = ql.HestonModel(peer.heston_process(100.0, *curves, POINTS[0]))

    def theirs(engine: object) -> np.ndarray:
        prices = peer.pricer(options, engine)
        found = []
        for v0, kappa, theta, xi, rho in POINTS[:SAMPLE]:
            model.setParams(ql.Array([theta, kappa, xi, rho, v0]))
            found.append(prices())
        return np.array(found)

    exact = theirs(ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))
    fitted = measure(functools.partial(theirs, ql.ExponentialFittingHestonEngine(model)))
    ours = measure(functools.partial(js.price_batch, MODELS, GRID))
    error, peer_error = (np.abs(x.result[:SAMPLE].reshape(exact.shape) - exact).max() for x in (ours, fitted))
    check(error, ACCURACY, "The batch")
    work, name = "10,000 Heston models by 8 expiries by 11 strikes", "ExponentialFittingHestonEngine, scaled"
    yield Row(work, ours, name, fitted.seconds * COUNT / SAMPLE, f"{error:.0e}; peer {peer_error:.0e}")
