"""The models with jumps, fitted to real S&P 500 chains. It needs their files."""

import functools
import time
from collections.abc import Iterator

import jaxsir as js
from benchmarks import peer
from benchmarks.heston_fit import CHAIN, NAMES, whole_days
from benchmarks.peer_script import START
from benchmarks.timing import Row, check, duration, line, measure
from jaxsir.calibration.result.metrics import errors

JUMPS = {"intensity": 0.1, "mean": -0.3, "std": 0.25}
MARKET = CHAIN.parents[1]
CHAINS = (CHAIN, MARKET / "cboe_new" / "spx_quotedata_2023-02-07.csv", MARKET / "cboe_old" / "SPX_EOD_2018_10_17.csv")
ORDER = 144  # the default of the peer's quadrature. Its prices are then far less accurate than ours


def bates_rows() -> Iterator[Row]:
    quotes = whole_days()
    own = dict(zip(NAMES, START, strict=True))
    start = js.Heston(spot=quotes.spot, rates=0.0, jumps=js.NormalJumps(**JUMPS), **own)
    fits = {
        "one start": measure(functools.partial(js.calibrate, start, quotes, loss="price", starts=1)),
        "the whole search": measure(functools.partial(js.calibrate, "bates", quotes, loss="price")),
    }
    run, began = peer.bates_fitter(quotes.spot, quotes.table, [*START, *JUMPS.values()], ORDER), time.perf_counter()
    theirs, seconds = run(), time.perf_counter() - began
    for name, ours in fits.items():
        check(ours.result.mse - theirs, 1e-4, "The fit")
        work, engine = f"Bates fit to {len(quotes):,} real quotes, {name}", f"LevenbergMarquardt; BatesEngine, {ORDER}"
        yield Row(work, ours, engine, seconds, f"MSE {ours.result.mse:.3f}; peer {theirs:.3f}")


def rows() -> Iterator[Row | str]:
    if missing := [chain.name for chain in CHAINS if not chain.exists()]:
        yield line(f"The smile fits need {', '.join(missing)} under ../shared/market")
        return
    yield from bates_rows()
    for chain in CHAINS:
        quotes = js.read_quotes(chain).select_default()
        warm = measure(functools.partial(js.calibrate, "double-heston-jumps", quotes, clock=True))
        work = f"`double-heston-jumps` with a clock, {len(quotes):,} real quotes"
        accuracy = (
            f"{errors(warm.result.residuals)['vol_points_rmse']:.3f} points; {warm.result.inside_spread:.1%} inside"
        )
        yield line(work, duration(warm.seconds), "", f"{warm.memory:.2f} GB", "", "", "", accuracy)
