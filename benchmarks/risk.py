"""The morning's risk of listed SPY options: Greeks, buckets and a ladder of 11 spots by 5 volatilities."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import QuantLib as ql

import jaxsir as js
from benchmarks import peer_american as peer
from benchmarks.american import schemes
from benchmarks.american_book import SPY
from benchmarks.peer import DAY_COUNT, TODAY
from benchmarks.timing import Row, duration, line, measure, peak_memory

COUNT, SAMPLE = 500, 50
SPOTS, VOLS = np.linspace(-0.1, 0.1, 11), np.linspace(-0.05, 0.05, 5)


def morning(fit: js.Fit, book: js.Book) -> tuple[js.Risk, pl.DataFrame]:
    """A copy of the fit remembers nothing, so each run also finds the volatilities and the model's premiums."""
    fit = dataclasses.replace(fit)
    return js.risk(fit, book), js.scenarios(fit, book, SPOTS, VOLS)


def by_quantlib(options: Any, scheme: Any) -> np.ndarray:
    """Return the ladder of each option, of shape (vols, spots, options), after taking its Greeks by differences."""
    ladder = np.zeros((len(VOLS), len(SPOTS), len(options.strike)))
    for i in range(len(options.strike)):
        spot, vol, rate = (ql.SimpleQuote(float(x)) for x in (options.spot, options.vol[i], options.rate[i]))
        rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, ql.QuoteHandle(rate), DAY_COUNT))
        surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(vol), DAY_COUNT)
        handles = ql.QuoteHandle(spot), peer.flat(options.dividend_yield[i]), rates
        process = ql.BlackScholesMertonProcess(*handles, ql.BlackVolTermStructureHandle(surface))
        days = round(365 * options.expiry[i])
        option, older = (peer.vanilla(options.strike[i], left, options.call[i]) for left in (days, days - 1))
        for each in (option, older):
            each.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
            each.NPV()
        for quote, step in ((spot, 0.1), (vol, 1e-3), (rate, 1e-4)):
            for value in quote.value() + np.array([step, -step]):
                origin = quote.value()
                quote.setValue(value)
                option.NPV()
                quote.setValue(origin)
        for j, k in np.ndindex(ladder.shape[:2]):
            vol.setValue(options.vol[i] + VOLS[j])
            spot.setValue(options.spot * (1 + SPOTS[k]))
            ladder[j, k, i] = option.NPV()
    return ladder


def against_quantlib(work: str, fit: js.Fit, book: js.Book) -> Iterator[Row]:
    """QuantLib is given our volatilities, and takes finer schemes until its ladder is as accurate as ours."""
    ours = measure(functools.partial(morning, fit, book), budget=3.0)
    options = ours.result[0]._holdings.held[0].options
    sample = options.at(np.linspace(0, len(options.strike) - 1, SAMPLE).astype(int))._replace(offset=np.zeros(SAMPLE))
    exact = by_quantlib(sample, peer.PRECISE)
    error = abs(np.stack([sample.ladder(one, SPOTS, VOLS) for one in np.eye(SAMPLE)], axis=-1) - exact).max()
    for name, scheme in schemes():
        theirs = measure(functools.partial(by_quantlib, sample, scheme))
        their_error = abs(theirs.result - exact).max()
        yield Row(
            work, ours, f"{name}, scaled", theirs.seconds * COUNT / SAMPLE, f"{error:.0e}; peer {their_error:.0e}"
        )
        if their_error <= error:
            break


def book_of(quotes: pl.DataFrame) -> js.Book:
    terms = quotes.select("strike", expiry="expiry_date", type=pl.when("call").then(pl.lit("C")).otherwise(pl.lit("P")))
    return js.read_book(terms.with_columns(quantity=1.0), exercise="american")


def rows() -> Iterator[Row | str]:
    if not SPY.exists():
        yield line(f"To time the risk of a book, put the chain at {SPY}")
        return
    chain = js.read_quotes(SPY, spot=772.13)
    listed = chain.select(days=(7, None), band=0.6).table
    book = book_of(listed.sample(COUNT, seed=0))
    fit = js.calibrate("local-vol", chain.select_default())
    yield from against_quantlib(f"Risk and ladder of {COUNT} American positions", fit, book)
    plain = js.calibrate("local-vol", chain.select_default(), refine_exercise=False)
    yield from against_quantlib("The same with `refine_exercise=False`", plain, book)

    # No two of these are the same option, so none shares its work.
    for count in (10_000, 100_000):
        shifts = np.random.default_rng(0).uniform(-0.5, 0.5, count)
        large = book_of(listed.sample(count, with_replacement=True, seed=0).with_columns(pl.col("strike") + shifts))
        start = time.perf_counter()
        morning(fit, large)
        seconds = time.perf_counter() - start
        yield line(f"Risk and ladder of {count:,} distinct positions", duration(seconds), "", f"{peak_memory():.2f} GB")
