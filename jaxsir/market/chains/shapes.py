"""Recognise strikes, bids and asks under unknown names, by how option prices must run with the strike."""

import itertools
import re

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.chains.contents import numbers_in
from jaxsir.market.chains.symbols import parse_symbols, parse_types
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_CONTENTS, normalise

# Names that say that a column is something else, however it looks.
_TAKEN = re.compile(
    "level|money|delta|gamma|vega|theta|vol|size|qty|interest|open|high|low|close|prev|theo|model|index|dist|^id$|^iv"
)
_SIDE_OF_SLOPE = {-1: "call", 1: "put"}
_SLICES = ("date", "expiry_date", "expiry", "years", "days", "time")


def by_shape(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Return the named columns with the missing strike, bids and asks, if exactly one choice of those makes a chain."""
    places = [place for place in header.unused(named) if not _TAKEN.search(normalise(header.name(place)))][:60]
    values = {}
    if len(header.sample):
        numbers = {place: numbers_in(place, header) for place in places}
        values = {place: x for place, x in numbers.items() if (x > 0).mean() > 0.5}
    meanings = {column.meaning for column in named}
    # Each candidate for the strike is a list of the columns to add, which is empty if the strike is known.
    strikes: list[list[Column]] = [[]]
    if not {"strike", "symbol"} & meanings:
        strikes = [[Column(place, "strike", BY_CONTENTS)] for place, x in values.items() if _is_round(x)]
    quoted = [column for column in named if column.meaning in PRICES]
    pairs = []
    if not quoted:
        neighbours = [(a, b) for a, b in itertools.combinations(values, 2) if b - a <= 2]
        pairs = [(a, b) for a, b in neighbours if _are_bid_and_ask(values[a], values[b])]
    choices = []
    for strike in strikes:
        slopes = {pair: direction(pair[1], named + strike, header) for pair in pairs}
        live = [pair for pair, slope in slopes.items() if slope]
        if quoted and any(direction(column.place, named + strike, header) for column in quoted):
            choices.append(strike)
        elif len(live) == 1 or (len(live) == 2 and not slopes[live[0]] + slopes[live[1]] and "type" not in meanings):
            prices = []
            for bid, ask in live:
                side = _SIDE_OF_SLOPE[slopes[bid, ask]] if len(live) == 2 else None
                prices += [Column(bid, "bid", BY_CONTENTS, side), Column(ask, "ask", BY_CONTENTS, side)]
            choices.append(strike + prices)
    if len(choices) != 1 or not choices[0]:
        return named
    listed = ", ".join(f"{header.name(c.place)!r} as {f'{c.group} ' if c.group else ''}{c.meaning}" for c in choices[0])
    log.warn(f"By their contents alone, these columns are taken: {listed}. To be sure, pass --column MEANING=NAME.")
    return named + choices[0]


def direction(place: int, named: list[Column], header: Header) -> int:
    """Return -1 if the column at `place` falls with the strike as call prices do, 1 if it rises as puts do, else 0.

    If the rows have types, the result is -1 where the column runs as each row's type requires, and otherwise 0.
    """
    known = {c.meaning: header.sample[str(c.place)] for c in sorted(named, key=lambda c: -c.rank)}
    symbols = parse_symbols(known["symbol"]) if "symbol" in known else None
    strike = next((numbers_in(c.place, header) for c in named if c.meaning == "strike"), None)
    if strike is None and symbols is None:
        return 0
    keys = {name: known[name] for name in _SLICES if name in known}
    untyped = pl.lit(True) if symbols is None else symbols["call"]
    rows = pl.DataFrame({"price": numbers_in(place, header), **keys}).with_columns(
        pl.lit(None).alias("within") if symbols is None else symbols["expiry_date"].alias("within"),
        call=parse_types(known["type"]) if "type" in known else untyped,
        strike=symbols["strike"] if strike is None and symbols is not None else strike,
    )
    rows = rows.filter(pl.col("price") > 0, pl.col("price", "strike").is_finite().pipe(pl.all_horizontal))
    if not keys and symbols is None and rows.select(pl.struct("strike", "call").is_duplicated().any()).item():
        # The expiries are in headings, and under each one the strikes start again.
        step = pl.col("strike").diff().sign().fill_null(0)
        rows = rows.with_columns(within=(step * step.sum() < 0).cum_sum())
    rows = rows.sort("strike")
    slope = (pl.col("price").diff() / pl.col("strike").diff()).over(*keys, "within", "call")
    slopes = rows.select(slope * (2 * pl.col("call").cast(pl.Float64) - 1)).to_series().to_numpy()
    if len(slopes := slopes[np.isfinite(slopes)]) < 4:
        return 0
    for sign in (-1,) if "type" in known or symbols is not None else (-1, 1):
        steps = sign * slopes
        if ((steps > -0.02) & (steps < 1.1)).mean() > 0.85 and np.quantile(steps, 0.8) > 0.25:
            return sign
    return 0


def _is_round(values: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the positive values look like strikes: over two distinct ones, nearly all multiples of 0.25."""
    values = values[values > 0]
    return len(np.unique(values)) > 2 and (values % 0.25 == 0).mean() > 0.9


def _are_bid_and_ask(bid: Float[np.ndarray, " rows"], ask: Float[np.ndarray, " rows"]) -> bool:
    """Return whether nearly every bid is at most its ask, with a median spread between 0 and 30% of the ask."""
    live = (bid > 0) & (ask > 0)
    spread = 1 - bid[live] / ask[live] if live.any() else np.ones(1)
    return bool((spread >= 0).mean() > 0.95 and 0 < np.median(spread) < 0.3)
