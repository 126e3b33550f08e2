"""Fits to a real swaption matrix, and Bermudan swaptions."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import jaxsir as js
from benchmarks import peer_rates as peer
from benchmarks.heston_fit import CHAIN
from benchmarks.timing import Row, check, line, measure

G2 = {"kappa1": 0.5, "eta1": 0.01, "kappa2": 0.05, "eta2": 0.01, "rho": -0.7}
INTERVALS = 32  # with 16 the peer's prices of the matrix are off by 7e-7
ACCURACY = 1e-5


def fits() -> Iterator[Row | str]:
    market = CHAIN.parents[1]
    matrix, curve = market / "rate_vols/usd_swaptions_2019-07-05.csv", market / "rates/usd_discounts_2019-07-05.csv"
    if not matrix.exists():
        yield line(f"To time a fit to swaptions, put them at {matrix}")
        return
    with warnings.catch_warnings(action="ignore"):
        quotes = js.read_rate_quotes(matrix, curve=curve, unit="normal")
    rates = peer.curve(functools.partial(js.discount, quotes.curve))
    model = ql.G2(rates, *G2.values())
    theirs = measure(peer.swaption_fitter(rates, quotes.table, model, ql.G2SwaptionEngine(model, 6.0, INTERVALS)))
    for work, starts in ("one start", 1), ("default search", None):
        ours = measure(functools.partial(js.calibrate, js.G2(curve=quotes.curve, **G2), quotes, starts=starts))
        check(ours.result.mse / theirs.result - 1, 1e-6, "The G2 fit")
        errors = f"MSE {ours.result.mse:.4e}; peer {theirs.result:.4e}"
        yield Row(
            f"G2 fit to {len(quotes)} swaptions, {work}", ours, "G2SwaptionEngine, one start", theirs.seconds, errors
        )


def bermudans() -> Iterator[Row]:
    """The peer has the coarsest of its grids from which all finer ones meet the accuracy. Ours is the default."""
    rates, terms = (
        peer.curve(functools.partial(js.discount, 0.03)),
        {"strike": 0.03, "expiry": 1, "tenor": 9, "period": 1},
    )
    option = peer.swaption(rates, **terms, bermudan=True)
    cases: list[tuple[str, Any, Any, Any, list[int]]] = [
        (
            "Hull-White",
            js.HullWhite(curve=0.03, kappa=0.05, eta=0.01),
            ql.HullWhite(rates, 0.05, 0.01),
            lambda model, n: ql.FdHullWhiteSwaptionEngine(model, n, n),
            [1600, 200, 140, 100, 80, 70, 60, 50, 40, 30],
        ),
        (
            "G2",
            js.G2(curve=0.03, **G2),
            ql.G2(rates, *G2.values()),
            lambda model, n: ql.FdG2SwaptionEngine(model, n, n, n),
            [160, 100, 80, 70, 60, 50, 40, 30, 20],
        ),
    ]
    for name, model, their_model, engine, (finest, *sizes) in cases:
        exact = peer.value(option, engine(their_model, finest))
        ours = measure(functools.partial(js.price, model, js.BermudanSwaption(**terms)))
        check(error := abs(float(ours.result) - exact), ACCURACY, f"A Bermudan under {name}")
        size = finest
        for coarser in sizes:
            if abs(peer.value(option, engine(their_model, coarser)) - exact) > ACCURACY:
                break
            size = coarser
        theirs = measure(functools.partial(peer.value, option, engine(their_model, size)))
        errors = f"{error:.0e}; peer {abs(theirs.result - exact):.0e}"
        yield Row(f"Bermudan, 1 into 9 years, {name}", ours, f"its grid, {size} a side", theirs.seconds, errors)


def rows() -> Iterator[Row | str]:
    yield from fits()
    yield from bermudans()
