"""Reading a simulated file in the layout of the CBOE download, beside polars parsing it as text."""

import datetime as dt
import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import jaxsir as js
from benchmarks.timing import Row, check, duration, line, measure
from jaxsir.market.sample import DATE, MODEL

ONCE = """
import sys, time, jaxsir as js
from benchmarks.timing import peak_memory
js.read_quotes(sys.argv[1])
start = time.perf_counter()
js.read_quotes(sys.argv[2])
print(time.perf_counter() - start, peak_memory())
"""


def write_chain(path: Path, quotes: int) -> None:
    days, strikes = np.unique(np.geomspace(7, 1800, 50).round()), np.linspace(3000, 7000, quotes // 100).round(2)
    options = js.European(strike=strikes[:, None], expiry=days[:, None, None] / 365, call=np.array([True, False]))
    side = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
    with path.open("w") as file:
        file.write(f'\nSimulated,Last: 5000,Change: 0\n"Date: {DATE:%B %d, %Y} at 5:00 PM EST"\n')
        file.write(f"Expiration Date,Calls,{side},Strike,Puts,{side}\n")
        for day, prices in zip(days, np.asarray(js.price(MODEL, options)), strict=True):
            expiry = DATE + dt.timedelta(days=day)
            long, short = f"{expiry:%a %b %d %Y}", f"{expiry:%y%m%d}"
            for strike, pair in zip(strikes, prices, strict=True):
                call, put = (
                    f"SPXW{short}{kind}{round(1000 * strike):08d},"
                    f"1,0,{max(x - 0.3, 0):.2f},{x + 0.3:.2f},0,0.2,0.5,0.001,7"
                    for kind, x in zip("CP", pair, strict=True)
                )
                file.write(f"{long},{call},{strike:.2f},{put}\n")


def rows() -> Iterator[Row | str]:
    with tempfile.TemporaryDirectory() as folder:
        small = Path(folder, "small.csv")
        write_chain(small, 20_000)
        ours = measure(functools.partial(js.read_quotes, small))
        error = abs(float(js.zero_rate(ours.result.curve, 1.0) - js.zero_rate(MODEL, 1.0)))
        check(error, 1e-4, "The rate from parity")
        parsing = measure(functools.partial(pl.read_csv, small, skip_lines=3, infer_schema=False))
        yield Row(
            "`read_quotes`, 20,000 quotes", ours, "polars.read_csv, as text only", parsing.seconds, f"{error:.0e}"
        )
        for count in (400_000, 4_000_000):
            write_chain(large := Path(folder, "large.csv"), count)
            output = subprocess.run([sys.executable, "-c", ONCE, small, large], capture_output=True, check=True).stdout
            seconds, memory = map(float, output.split())
            yield line(
                f"`read_quotes`, {count:,} quotes in {count // 2:,} rows", duration(seconds), "", f"{memory:.2f} GB"
            )
