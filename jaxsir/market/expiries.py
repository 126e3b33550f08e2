"""Times to expiry: calendar days over 365, from the close on the day of the quotes to the option's settlement."""

import datetime as dt
from typing import Any

import polars as pl

from jaxsir.market.dates import DAYS_PER_YEAR, as_date, parse_tenor, readings
from jaxsir.market.log import Log
from jaxsir.market.numbers import parse_number

AM_SETTLED = ("SPX", "NDX", "RUT", "DJX", "MNX", "XAU", "HGX")
"""Roots of index options that settle on the opening prices of their expiry date."""

_SESSION_DAYS = 6.5 / 24  # from the opening bell to the close
_LAST_SATURDAY = dt.date(2016, 1, 1)  # US options listed until 2013 expired on the Saturday after their last day


def unit_remedy(header: str) -> str:
    return f"Pass --column days={header} or --column years={header} (columns={{'days': {header!r}}})."


def with_expiry(rows: pl.DataFrame, date: dt.date | None, expiry: Any, log: Log) -> pl.DataFrame:
    """Add the column `expiry`, in years.

    Args:
        expiry: the user's date, tenor or number of years. It overrides the file.
    """
    if expiry is not None:
        rows = _overridden(rows, expiry, log)
    has_dates, has_spans = rows["expiry_date"].is_not_null().any(), rows["span"].is_not_null().any()
    if len(rows) and not has_dates and not has_spans:
        flags = "--expiry YYYY-MM-DD (expiry=)" + ("" if date else " and --date YYYY-MM-DD (date=)")
        raise log.error(f"it gives no expiry. Pass {flags}, or name its column with --column expiry=NAME.")
    if has_spans and (date is None or not has_dates or rows["exact_span"].any()):
        return rows.with_columns(expiry="span")
    if date is None and has_dates:
        raise log.error("it gives expiry dates but not the date of the quotes. Pass --date YYYY-MM-DD (date=).")

    day = pl.col("expiry_date")
    saturday = (day.dt.weekday() == 6) & (day < _LAST_SATURDAY) & pl.coalesce("root", "underlying").is_not_null()
    index = pl.col("underlying").str.strip_prefix("^").is_in(AM_SETTLED)
    morning = pl.coalesce("morning", (pl.col("root").is_in(AM_SETTLED).fill_null(False) | (saturday & index)), False)
    if rows.select(saturday.any()).item():
        log.note("Options dated to a Saturday settled on the Friday before.")
    if count := rows.select(morning.sum()).item():
        log.note(f"{count:,} index options settle at the open, 6.5 hours before the close.")
    days = (
        (day - pl.lit(date, pl.Date)).dt.total_days()
        - saturday.fill_null(False).cast(pl.Int64)
        - _SESSION_DAYS * morning
    )
    return rows.with_columns(expiry=days / DAYS_PER_YEAR)


def _overridden(rows: pl.DataFrame, expiry: Any, log: Log) -> pl.DataFrame:
    years = None
    if not isinstance(expiry, dt.date) and not any(readings(str(expiry))):
        tenor = parse_tenor(str(expiry))
        years = tenor or parse_number(str(expiry))
        if years is None or not 0 < years <= (100 if tenor else 10):
            raise ValueError(f"expiry is {expiry!r}: give a date (YYYY-MM-DD), or a tenor such as 30d or 2y.")
    if max(rows["expiry_date"].drop_nulls().n_unique(), rows["span"].drop_nulls().n_unique()) > 1:
        raise log.error("it has several expiries, so --expiry (expiry=) would merge them. Leave it out.")
    day = as_date(expiry, "expiry") if years is None else None
    return rows.with_columns(expiry_date=pl.lit(day, pl.Date), span=pl.lit(years, pl.Float64))
