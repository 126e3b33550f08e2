"""A local volatility fitted to a real S&P 500 chain, beside QuantLib's method of Andreasen and Huge (2011)."""

import functools
import math
import time
from collections.abc import Iterator

import numpy as np
import polars as pl
import QuantLib as ql

import jaxsir as js
from benchmarks.peer_barriers import TODAY
from benchmarks.smile_fits import CHAINS
from benchmarks.timing import Row, check, duration, line, measure

CHAIN = CHAINS[1]


def andreasen_huge(quotes: js.Quotes) -> tuple[float, float]:
    """Its seconds, and its share inside the spread by its own prices, at its default settings.

    It needs whole days, so each expiry gets a date of its own, on which forward and total variance are the quote's.
    """
    ql.Settings.instance().evaluationDate = TODAY
    nodes, days, day = quotes.table.unique("expiry").sort("expiry"), {}, 0
    for expiry in nodes["expiry"]:
        days[expiry] = day = max(round(365 * expiry), day + 1)
    dates = [TODAY, *(TODAY + day for day in days.values())]
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], ql.Actual365Fixed()))
        for factors in (nodes["discount"], nodes["discount"] * nodes["forward"] / quotes.spot)
    )
    terms, options = [], ql.CalibrationSet()
    for expiry, strike, call, vol in quotes.table.select("expiry", "strike", "call", "implied_vol").rows():
        kind, years = ql.Option.Call if call else ql.Option.Put, days[expiry] / 365
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(TODAY + days[expiry]))
        options.push_back((option, ql.SimpleQuote(vol * math.sqrt(expiry / years))))
        terms.append((years, strike, kind))
    fit = ql.AndreasenHugeVolatilityInterpl(options, ql.QuoteHandle(ql.SimpleQuote(quotes.spot)), rate, dividend)
    began = time.perf_counter()
    fit.calibrationError()
    seconds = time.perf_counter() - began
    prices = pl.Series(np.array([fit.optionPrice(*each) for each in terms]))
    return seconds, prices.is_between(quotes.table["bid"], quotes.table["ask"]).mean()


def rows() -> Iterator[Row | str]:
    if not CHAIN.exists():
        yield line(f"The local volatility needs {CHAIN.name} under ../shared/market")
        return
    quotes = js.read_quotes(CHAIN).select_default()
    linked = {"rates": js.HullWhite(curve=0.0, kappa=0.05, eta=0.012), "correlated": True, "fixed": {"rho_sr": 0.3}}
    plain, correlated = (measure(functools.partial(js.calibrate, "local-vol", quotes, **each)) for each in ({}, linked))
    check(1 - min(plain.result.inside_spread, correlated.result.inside_spread), 0.01, "The share outside the spread")
    own = duration(correlated.seconds), f"{correlated.first - correlated.seconds:.1f} s", f"{correlated.memory:.2f} GB"
    work = f"`local-vol`, {len(quotes):,} real quotes"
    yield line(f"{work}, correlated Hull-White", *own, "", "", "", f"{correlated.result.inside_spread:.1%} inside")
    seconds, share = andreasen_huge(quotes)
    accuracy = f"{plain.result.inside_spread:.1%} inside; peer {share:.1%}"
    yield Row(work, plain, "AndreasenHugeVolatilityInterpl", seconds, accuracy)
