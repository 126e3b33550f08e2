"""2,000 Heston prices over 20 expiries from a week to 10 years, to 1e-8 at spot 100."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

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


def engine_families(model: Any) -> Iterator[list[tuple[str, Callable[[], Any]]]]:
    """Each family lists its settings from the cheapest up."""
    analytic, orders = ql.AnalyticHestonEngine, (16, 24, 32, 48, 64, 96, 128, 144, 160, 192)
    yield [(f"AnalyticHestonEngine({n})", functools.partial(analytic, model, n)) for n in orders]
    for formula in (
        "AndersenPiterbarg",
        "AndersenPiterbargOptCV",
        "AngledContour",
        "AngledContourNoCV",
        "OptimalCV",
    ):
        for rule in ("gaussLaguerre", "gaussLegendre"):
            build = getattr(ql.FourierIntegration, rule)
            yield [
                (
                    f"AnalyticHestonEngine({formula}, {rule} {n})",
                    functools.partial(analytic, model, getattr(analytic, formula), build(n), 1e-9),
                )
                for n in orders
            ]
    yield [("ExponentialFittingHestonEngine", functools.partial(ql.ExponentialFittingHestonEngine, model))]
    settings = [(width, n) for n in (128, 256, 512, 1024) for width in (16, 20, 25)]
    yield [(f"COSHestonEngine{pair}", functools.partial(ql.COSHestonEngine, model, *pair)) for pair in settings]


def rows() -> Iterator[Row]:
    model = ql.HestonModel(peer.heston_process(100.0, peer.flat(0.03), peer.flat(0.01), list(PARAMETERS.values())))
    options = peer.calls(CHAIN.strike, np.repeat(DAYS, 100))
    exact = peer.pricer(options, ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))()
    timed = {}
    for family in engine_families(model):
        for name, build in family:
            run = peer.pricer(options, build())
            if np.abs(run() - exact).max() <= ACCURACY:
                timed[name] = measure(run, budget=0.2).seconds
                break
    fastest = min(timed, key=timed.__getitem__)

    for form, contracts in (("a grid", GRID), ("a ragged chain", CHAIN)):
        ours = measure(functools.partial(js.price, MODEL, contracts))
        error = np.abs(ours.result.ravel() - exact).max()
        check(error, ACCURACY, "Heston prices")
        yield Row(f"2,000 Heston prices as {form}", ours, fastest, timed[fastest], f"{error:.0e}")
    greeks = measure(functools.partial(js.greeks, MODEL, CHAIN))
    up, down = (js.price(MODEL.replace(spot=100 + h), CHAIN) for h in (1e-3, -1e-3))
    error = np.abs(greeks.result.delta - (up - down) / 2e-3).max()
    check(error, 1e-6, "Deltas")
    yield Row("`greeks` on that chain, with all sensitivities", greeks, "Our own prices", ours.seconds, f"{error:.0e}")
