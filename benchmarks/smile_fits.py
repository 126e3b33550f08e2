"""The models with jumps, fitted to real S&P 500 chains. It needs their files."""

import functools
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.heston_fit import ACCURACY, CHAIN, NAMES, whole_days, whole_process
from benchmarks.peer_script import START
from benchmarks.timing import Row, check, duration, line, measure

JUMPS = {"intensity": 0.3, "mean": -0.1, "std": 0.12}
MARKET = CHAIN.parents[1]
CHAINS = (CHAIN, MARKET / "cboe_new" / "spx_quotedata_2023-02-07.csv", MARKET / "cboe_old" / "SPX_EOD_2018_10_17.csv")
ORDERS = (32, 48, 64, 96, 128, 144, 160, 192)


def vol_points(fit: js.Fit) -> float:
    return 100 * float(np.sqrt(np.mean((fit.residuals["model_vol"] - fit.residuals["implied_vol"]).to_numpy() ** 2)))


def least_order(fit: js.Fit, quotes: js.Quotes) -> int:
    """Of QuantLib's quadrature, for prices to ACCURACY at the fitted parameters."""
    days, *curves = peer.market(quotes.spot, quotes.table)
    model = peer.bates_model(quotes.spot, *curves, fit.parameters["value"])
    options = peer.calls(quotes.table["strike"], days)
    exact = js.price(fit.model, quotes.contracts.replace(call=True))
    errors = {order: np.abs(peer.pricer(options, ql.BatesEngine(model, order))() - exact).max() for order in ORDERS}
    return next(order for order in ORDERS if errors[order] <= ACCURACY * quotes.spot)


def bates_rows() -> Iterator[Row]:
    quotes = whole_days()
    own = dict(zip(NAMES, START, strict=True))
    start = js.Heston(spot=quotes.spot, rates=0.0, jumps=js.NormalJumps(**JUMPS), **own)
    fits = {
        "one start": measure(functools.partial(js.calibrate, start, quotes, loss="vol", starts=1)),
        "the whole search": measure(functools.partial(js.calibrate, "bates", quotes, loss="vol")),
    }
    order = least_order(fits["one start"].result, quotes)
    run, began = peer.bates_fitter(quotes.spot, quotes.table, [*START, *JUMPS.values()], order), time.perf_counter()
    theirs, seconds = 100 * run() ** 0.5, time.perf_counter() - began
    for name, ours in fits.items():
        check(vol_points(ours.result) - theirs, 1e-4, "The fit")
        work, engine = f"Bates fit to {len(quotes):,} real quotes, {name}", f"LevenbergMarquardt; BatesEngine, {order}"
        yield Row(work, ours, engine, seconds, f"{vol_points(ours.result):.4f} points; peer {theirs:.4f}")


def rows() -> Iterator[Row | str]:
    if missing := [chain.name for chain in CHAINS if not chain.exists()]:
        yield line(f"The smile fits need {', '.join(missing)} under ../shared/market")
        return
    yield from bates_rows()
    for chain in CHAINS:
        quotes = js.read_quotes(chain).select(days=(7, None), side="otm", band=0.6)
        warm = measure(functools.partial(js.calibrate, "double-heston-jumps", quotes, clock=True))
        with tempfile.TemporaryDirectory() as cache:
            flags = "--model", "double-heston-jumps", "--clock", "--json"
            first = whole_process("-m", "jaxsir", "calibrate", chain, *flags, JAXSIR_CACHE=cache)
        work = f"`double-heston-jumps` with a clock, {len(quotes):,} real quotes"
        accuracy = f"{vol_points(warm.result):.3f} points; {warm.result.inside_spread:.1%} inside"
        cost = f"{duration(first.seconds)} as a first command"
        yield line(work, duration(warm.seconds), cost, f"{warm.memory:.2f} GB", "", "", "", accuracy)
