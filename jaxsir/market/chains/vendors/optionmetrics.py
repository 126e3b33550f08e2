"""Describe WRDS's OptionMetrics files. Its strikes are in thousandths, which people who pass files on often undo."""

from collections.abc import Mapping

import polars as pl

from jaxsir.market.chains.vendors.base import STRIKE, Family, Vendor
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise


def _in_thousandths(strike: pl.Expr) -> pl.Expr:
    """Return whether the strikes look like thousandths: all are multiples of 10, and at least 90% of 250."""
    strike = strike.filter(strike > 0)
    return ((strike % 10 == 0).all() & ((strike % 250 == 0).mean() >= 0.9)).fill_null(False)


def _adjust(rows: pl.DataFrame, headers: Mapping[str, str], log: ReadingLog) -> pl.DataFrame:
    """Return the rows with their strikes divided by 1000, if OptionMetrics gave them in thousandths."""
    has_its_headers = [normalise(headers.get(name, "")) for name in ("strike", "type")] == ["strikeprice", "cpflag"]
    # Symbols have settled the unit already.
    if (
        not has_its_headers
        or not rows.select(pl.col("vendor").is_null().all() & _in_thousandths(pl.col("strike"))).item()
    ):
        return rows
    log.note("Strikes are in thousandths, as OptionMetrics gives them.")
    return rows.with_columns(pl.col("strike") / 1000)


_strike = pl.col("strike").cast(pl.Float64)

VENDOR = Vendor(
    "optionmetrics",
    columns={"expiry_date": "exdate", "type": "cpflag", "ask": "bestoffer", "am_settled": "amsettlement"},
    symbols=[
        Family(  # SPX 140118C1800000
            rf"^(?P<root>[A-Z]{{1,6}}\d?) +(?P<date>\d{{6}})(?P<type>[CP]){STRIKE}$",
            {"strike": pl.when(_in_thousandths(_strike)).then(_strike / 1000).otherwise(_strike)},
        )
    ],
    in_us=True,
    adjust=_adjust,
)
