"""10,000 American options, each under its own model, and the reading of a real American chain."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer_american as peer
from benchmarks.heston_fit import CHAIN
from benchmarks.timing import Row, check, duration, line, measure

COUNT, SAMPLE, ACCURACY = 10_000, 1_000, 1e-4


def schemes() -> Iterator[tuple[str, Any]]:
    """From the cheapest up."""
    yield "fastScheme", ql.QdFpAmericanEngine.fastScheme()
    yield "accurateScheme", ql.QdFpAmericanEngine.accurateScheme()
    for sizes in [(25, 8, 13, 101), (41, 16, 24, 201)]:
        yield f"QdFpLegendreScheme{sizes}", ql.QdFpLegendreScheme(*sizes)


def repriced(options: list[Any]) -> np.ndarray:
    for option in options:
        option.recalculate()
    return np.array([option.NPV() for option in options])


def rows() -> Iterator[Row | str]:
    strike, days, rate, dividend, sigma, call = terms = peer.seeded(COUNT)
    model = js.BlackScholes(spot=100.0, sigma=sigma, rates=rate, dividend=dividend)
    ours = measure(functools.partial(js.price, model, js.American(strike=strike, expiry=days / 365, call=call)))
    exact = np.array([peer.price(100.0, *row) for row in zip(*terms, strict=True)])
    check(error := abs(ours.result - exact).max(), ACCURACY, "American prices")
    for name, scheme in schemes():
        options = [peer.option(100.0, *row, scheme) for row in zip(*(x[:SAMPLE] for x in terms), strict=True)]
        theirs = measure(functools.partial(repriced, options))
        their_error = abs(theirs.result - exact[:SAMPLE]).max()
        accuracy = f"{error:.0e}; peer {their_error:.0e}"
        yield Row(f"{COUNT:,} American prices", ours, f"{name}, scaled", theirs.seconds * COUNT / SAMPLE, accuracy)

    if not (chain := CHAIN.parents[1] / "american" / "SPY_2026-08-04.csv.gz").exists():
        yield line(f"To time the reading of an American chain, put it at {chain}")
        return
    reading = measure(functools.partial(js.read_quotes, chain, spot=771.33))
    yield line(
        "`read_quotes`, 13,944 American quotes", duration(reading.seconds), f"{reading.first - reading.seconds:.1f} s"
    )
