"""`read_quotes` reads one day's option chain."""

import datetime as dt
import math
from collections.abc import Mapping

from jaxsir.core.files import Source
from jaxsir.market.chains.chain import ParsedChain
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.market.tables.dates import as_date
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends


def read_quotes(
    source: Source,
    *,
    spot: float | None = None,
    date: dt.date | str | None = None,
    expiry: dt.date | str | float | None = None,
    curve: RateModel | float | Source | None = None,
    dividend: RateModel | CashDividends | float | Source | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    exercise: str | None = None,
) -> Quotes:
    """Read one day's option chain. Every keyword is optional and overrides the file.

    Args:
        source: a path, or a pandas or polars frame. docs/files.md lists the formats and layouts.
        spot: the price of the stock.
        date: the day of the quotes. In a file of many days it picks one.
        expiry: a date, a tenor such as "30d", or years, for a file that holds a single expiry.
        curve: a `ZeroCurve`, a rate or a curve file, for the discount factors. By default they come from parity.
        dividend: one yield, a `ZeroCurve` of yields, `CashDividends`, or a file of yields or of ex-dates and amounts,
            for the forwards. By default they come from parity.
        columns: the file's name for each meaning that is not recognised, as in {"strike": "Basispreis"}. A name reaches
            the curve and dividend files too, and with a meaning such as "curve.rate" only that one.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
        exercise: "american" or "european". By default it is inferred. American quotes become European equivalents.

    Returns:
        `Quotes`, whose `.notes`, `.warnings` and `.dropped` say what was inferred, assumed and left out.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> print(quotes.table["price"].round(4).to_list())
        [3.0675, 6.458, 4.9056]
    """
    if spot is not None and (isinstance(spot, str) or not 0 < spot < math.inf):
        raise ValueError(f"spot is {spot!r}: it must be a number above zero.")
    chain = ParsedChain(source, ReaderSettings.of(columns, dayfirst, exercise, curve, dividend))
    day = chain.keep_day(None if date is None else as_date(date, "date"))
    quotes = chain.quotes(chain.rows, day, chain.log, spot=spot, expiry=expiry)
    chain.log.emit()
    return quotes
