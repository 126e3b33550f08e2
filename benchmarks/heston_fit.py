"""Heston fitted to the S&P 500 chain of 2024-04-23, in one process and as a whole command. It needs that file."""

import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.peer_script import START
from benchmarks.timing import Row, Timing, check, line, measure, peak_memory

CHAIN = Path(__file__).parents[2] / "shared" / "market" / "historicaloptiondata" / "L3_SPX_20240423.csv"
NAMES = ("v0", "kappa", "theta", "xi", "rho")
ACCURACY = 1e-8  # of the spot, for every price at the fitted parameters


def whole_process(*arguments: object, **environment: str) -> Timing:
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, *map(str, arguments)], env=os.environ | environment, capture_output=True, check=True
    )
    seconds = time.perf_counter() - start
    return Timing(seconds, seconds, json.loads(output.stdout), peak_memory(resource.RUSAGE_CHILDREN))


def whole_days() -> js.Quotes:
    """Without the symbols every expiry is a whole number of days, as QuantLib needs."""
    frame = pl.read_csv(CHAIN, infer_schema=False).drop("optionroot")
    return js.read_quotes(frame).select(days=(7, None), side="otm", band=0.6)


def rows() -> Iterator[Row | str]:
    if not CHAIN.exists():
        yield line(f"The Heston fit needs {CHAIN.name} in ../shared/market/historicaloptiondata")
        return
    quotes = whole_days()
    start = js.Heston(spot=quotes.spot, rates=0.0, **dict(zip(NAMES, START, strict=True)))
    ours = measure(functools.partial(js.calibrate, start, quotes, starts=1))
    days, *curves = peer.market(quotes.spot, quotes.table)
    fitted = ql.HestonModel(peer.heston_process(quotes.spot, *curves, [getattr(ours.result.model, x) for x in NAMES]))
    engine = peer.fastest_heston_engine(fitted, peer.calls(quotes.table["strike"], days), ACCURACY * quotes.spot)[0]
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

    script = whole_process("-m", "benchmarks.peer_script", CHAIN, engine)
    with tempfile.TemporaryDirectory() as cache:
        for run_name in ("first run", "second run"):
            command = whole_process(
                "-m", "jaxsir", "calibrate", CHAIN, "--model", "heston", "--json", JAXSIR_CACHE=cache
            )
            accuracy = f"MSE {command.result['fits'][0]['mse']:.1f}; peer {script.result:.1f}"
            yield Row(
                f"`jaxsir calibrate --model heston`, {run_name}", command, "A whole script", script.seconds, accuracy
            )
