"""Describe Deribit and the exchanges that follow it. They never close, and their options expire at 08:00 UTC."""

from collections.abc import Mapping

import polars as pl

from jaxsir.market.chains.vendors.base import QUOTE, STRIKE, Family, Vendor
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise

_EXPIRY_HOUR = 8


def with_symbols(rows: pl.DataFrame, symbols: pl.Series, log: ReadingLog) -> pl.DataFrame:
    """Mark as `linear` the options whose symbols name a quote currency, and fill a missing index from the perpetual."""
    symbols = symbols.str.to_uppercase()
    rows = rows.with_columns(linear=symbols.str.contains(r"[-_]USD[CT]\b"))
    coins = symbols.str.extract(r"^([A-Z_]+)(?:-USD)?-(?:PERPETUAL|PERP|SWAP)$")
    perpetual = coins.is_in(rows["root"].drop_nulls().unique().to_list()).fill_null(False)
    if (rows["index"] > 0).any() or not rows.select(QUOTE.filter(perpetual).count()).item():
        return rows
    log.note("There is no index, so the price of the perpetual future stands for it.")
    return rows.with_columns(index=pl.when(perpetual).then(QUOTE).median().over("date"))


def _adjust(rows: pl.DataFrame, headers: Mapping[str, str], log: ReadingLog) -> pl.DataFrame:
    """Return the rows with the style, expiry, spot and forward of crypto options, or unchanged if they hold none.

    The exchanges' `underlying price` is the forward, and each day has its own index.
    """
    if not rows.select((pl.col("vendor") == VENDOR.name).any()).item():
        return rows
    rows = rows.with_columns(pl.col("index", "spot").fill_nan(None))
    has_index, timed = (rows["index"] > 0).any(), rows["moment"].count() > 0
    rows = rows.with_columns(pl.col("style").fill_null("european"))
    if timed:
        log.note(f"Options expire at {_EXPIRY_HOUR:02}:00 UTC.")
        days = pl.col("expiry_date").cast(pl.Int64) + _EXPIRY_HOUR / 24 - pl.col("moment").median().over("date") / 86400
        rows = rows.with_columns(span=days / DAYS_PER_YEAR, timed=True)
    else:
        log.warn(
            f"These options expire at {_EXPIRY_HOUR:02}:00 UTC, and the time of the quotes is not known, so whole days "
            "are counted. That spoils short expiries. Add a timestamp column."
        )
    if not has_index:
        is_forward = normalise(headers.get("spot", "")) == "underlyingprice"
        return rows.with_columns(forward="spot", spot=pl.lit(None, pl.Float64), rate=0.0) if is_forward else rows
    index, growth = pl.col("index").filter(pl.col("index") > 0).median().over("date"), pl.col("spot") / pl.col("index")
    rate = pl.col("rate").fill_null(0.0)  # the exchanges do not discount
    return rows.with_columns(spot=index, forward=pl.coalesce(growth * index, "forward"), rate=rate)


VENDOR = Vendor(
    "crypto",
    columns={"symbol": "instrumentname", "index": "indexprice estimateddeliveryprice", "date": "creationtimestamp"},
    symbols=[
        Family(  # Deribit and Bybit: BTC-28APR24-56000-P, XRP_USDC-26APR24-0d625-C
            r"^(?P<root>[A-Z]+(?:_[A-Z]+)?)-(?P<date>\d\d?[A-Z]{3}\d\d)-(?P<strike>\d+(?:[.D]\d+)?)-(?P<type>[CP])"
            r"(?:-USD[CT])?$",
            {
                "expiry_date": pl.col("date").str.to_date("%d%b%y", strict=False),
                "strike": pl.col("strike").str.replace("D", ".").cast(pl.Float64),
            },
        ),
        # OKX and Binance: BTC-USD-240426-60000-C, BTC-240426-60000-C
        Family(rf"^(?P<root>[A-Z]+)(?:-USD)?-(?P<date>\d{{6}})-{STRIKE}-(?P<type>[CP])$"),
    ],
    european="BTC|ETH|[A-Z]+_USD[CT]",
    trades_at_weekends=True,
    adjust=_adjust,
)
