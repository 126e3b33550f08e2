"""Heston fitted to the S&P 500 chain of 2024-04-23. It needs that file."""

import functools
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.peer_script import START
from benchmarks.timing import Row, check, line, measure

CHAIN = Path(__file__).parents[2] / "shared" / "market" / "historicaloptiondata" / "L3_SPX_20240423.csv"
NAMES = ("v0", "kappa", "theta", "xi", "rho")
ACCURACY = 1e-8  # of the spot, for every price at the fitted parameters


def whole_days() -> js.Quotes:
    """Without the symbols every expiry is a whole number of days, as QuantLib needs."""
    frame = pl.read_csv(CHAIN, infer_schema=False).drop("optionroot")
    return js.read_quotes(frame).select_default()


def one_start(quotes: js.Quotes) -> js.Fit:
    start = js.Heston(spot=quotes.spot, rates=0.0, **dict(zip(NAMES, START, strict=True)))
    return js.calibrate(start, quotes, starts=1)


def fitted_engine(quotes: js.Quotes, fit: js.Fit) -> str:
    """QuantLib's fastest engine that is accurate at the fitted parameters."""
    days, *curves = peer.market(quotes.spot, quotes.table)
    fitted = ql.HestonModel(peer.heston_process(quotes.spot, *curves, [getattr(fit.model, x) for x in NAMES]))
    return peer.fastest_heston_engine(fitted, peer.calls(quotes.table["strike"], days), ACCURACY * quotes.spot)[0]


def rows() -> Iterator[Row | str]:
    if not CHAIN.exists():
        yield line(f"The Heston fit needs {CHAIN.name} in ../shared/market/historicaloptiondata")
        return
    quotes = whole_days()
    ours = measure(functools.partial(one_start, quotes))
    engine = fitted_engine(quotes, ours.result)
    run, began = peer.heston_fitter(quotes.spot, quotes.table, START, engine), time.perf_counter()
    mse, seconds = run()[0], time.perf_counter() - began
    check(ours.result.mse - mse, 1e-4, "The fit")
    accuracy = f"MSE {ours.result.mse:.3f}; peer {mse:.3f}"
    yield Row(
        f"Heston fit to {len(quotes):,} real quotes, one start",
        ours,
        f"LevenbergMarquardt; {engine}",
        seconds,
        accuracy,
    )
