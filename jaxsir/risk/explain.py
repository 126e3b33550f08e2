"""`explain` splits the profit of a book between two days by cause."""

import dataclasses

import numpy as np
import polars as pl

from jaxsir.core.meshes import off_the_mesh
from jaxsir.market.books.book import Book
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.risk.books import with_terms
from jaxsir.risk.holdings import NO_MARKET, Holding, holdings_of
from jaxsir.risk.layout import PARTS
from jaxsir.risk.listed import ListedOptions
from jaxsir.risk.markets import Market


@off_the_mesh
def explain(before: Market, after: Market, book: Book) -> pl.DataFrame:
    """Return the profit of each position between two markets, split into time, spot, volatility and rates.

    The position is valued again in full after each of four changes: of the date, the spot, its implied volatility, and
    its zero rate together with the dividends. The parts therefore add up to the change of its value in `risk`. They
    leave out dividends that were paid, and the cost of funding.

    An option that expired between the two days ends at its exercise value. The spot of its last day is not known, so
    the later market's stands in for it. A position that lacks a market on either day is left out with a warning.

    Args:
        before: the earlier market: a `Fit` to an option chain, or a dict of fits by underlying.
        after: the later market, in the same form.
        book: the positions, which are taken as held on both days. Expiries that it gives in years count from the
            earlier day.

    Returns:
        A table with a row for each position. After its terms come `time`, `spot`, `vol`, `rates` and `total`, each
        times quantity and multiplier, and a flag `expired`.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> def fit(date, spot):
        ...     smile = pl.DataFrame({"expiry": "2031-01-02", "strike": [90, 100, 110], "implied_vol": 0.2})
        ...     return js.calibrate("bs", js.read_quotes(smile, date=date, spot=spot, curve=0.05, dividend=0.0))
        >>> book = js.read_book(pl.DataFrame({"strike": [100], "expiry": "2031-01-02", "type": "call"}))
        >>> profit = js.explain(fit("2030-01-02", 100.0), fit("2030-01-03", 101.0), book)
        >>> print(profit.select(pl.col("time", "spot", "total").round(3)).row(0))
        (-0.018, 0.646, 0.628)
    """
    if not isinstance(book, Book):
        raise TypeError(f"book is of type {type(book).__name__}: pass the result of read_book.")
    first = holdings_of(before, book)
    days = {first.table["underlying"][int(holding.rows[0])]: holding.date for holding in first.held}
    if None in days.values():
        raise ValueError("The earlier market has no date. Read its chain with --date YYYY-MM-DD (date=).")
    last = holdings_of(after, book, counted_from=days, keeps_expired=True)

    reasons = pl.select(pl.when(last.reasons == NO_MARKET).then(last.reasons).otherwise(first.reasons)).to_series()
    dataclasses.replace(first, reasons=reasons).warn()
    pairs = [(a, b) for a in first.held for b in last.held if a.rows[0] in b.rows]
    if not pairs:
        raise ValueError("No position has a market on both days. Pass markets for the same underlyings.")
    return with_terms(pl.concat(_parts(*pair) for pair in pairs).sort("row"), first.table)


def _parts(before: Holding, after: Holding) -> pl.DataFrame:
    """Return the row in the book, the `PARTS` and the flag `expired` of each position that the earlier day holds."""
    assert before.date is not None
    if after.fit.date is None:
        raise ValueError("The later market has no date. Read its chain with --date YYYY-MM-DD (date=).")
    if after.fit.date < before.date:
        raise ValueError(f"The earlier market is of {before.date}, and the later one of {after.fit.date}. Swap them.")
    # Each distinct option of the earlier day is matched to the same option on the later one.
    places, firsts = np.unique(before.places, return_index=True)
    rows = before.rows[firsts[places >= 0]]
    start, end = before.options, after.options.at(after.places[np.searchsorted(after.rows, rows)])

    aged = start.later((after.fit.date - before.date).days / DAYS_PER_YEAR, end.expiry)
    at_spot = aged._replace(spot=end.spot)
    states: list[ListedOptions] = [start, aged, at_spot, at_spot._replace(vol=end.vol, offset=end.offset), end]
    values = np.array([before.by_position(state.prices(), state.spot) for state in states]) * before.sizes
    parts = dict(zip(PARTS, [*np.diff(values, axis=0), values[-1] - values[0]], strict=True))
    return pl.DataFrame({"row": before.rows, **parts, "expired": before.by_position(end.expiry, 1.0) == 0})
