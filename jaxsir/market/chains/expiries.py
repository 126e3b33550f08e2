"""Times to expiry: calendar days over 365, from the close on the day of the quotes to the option's settlement."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxsir.market.chains.vendors import cboe
from jaxsir.market.chains.vocabulary import SPANS
from jaxsir.market.tables.dates import DAYS_PER_YEAR, as_date, parse_tenor, readings
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.numbers import parse_number


def unit_remedy(header: str) -> str:
    return f"Pass {column_flag('days', header)} or {column_flag('years', header)} (columns={{'days': {header!r}}})."


def with_expiry(
    rows: pl.DataFrame, date: dt.date | None, expiry: object, headers: Mapping[str, str], log: Log
) -> pl.DataFrame:
    """Add the column `expiry`, in years.

    Args:
        expiry: the user's date, tenor or number of years. It overrides the file.
    """
    if expiry is not None:
        rows = _overridden(rows, expiry, log)
    has_dates, has_spans, timed = rows.select(pl.col("expiry_date", "span").count() > 0, pl.col("timed").any()).row(0)
    if len(rows) and not has_dates and not has_spans:
        flags = "--expiry YYYY-MM-DD (expiry=)" + ("" if date else " and --date YYYY-MM-DD (date=)")
        raise log.error(f"it gives no expiry. Pass {flags}, or name its column with --column expiry=NAME.")
    if has_spans and (date is None or not has_dates or timed):
        return rows.with_columns(expiry="span")
    if date is None and has_dates:
        raise log.error("it gives expiry dates but not the date of the quotes. Pass --date YYYY-MM-DD (date=).")

    day = pl.col("expiry_date")
    whole = (day - pl.lit(date, pl.Date)).dt.total_days()
    if has_spans and _spans_are_finer(rows.with_columns(whole=whole), date, headers, log):
        return rows.with_columns(expiry="span")
    named = pl.col("root").is_not_null() | pl.col("underlying").is_not_null()
    saturday = ((day.dt.weekday() == 6) & (day < cboe.LAST_SATURDAY) & named).fill_null(False)
    by_root = pl.col("root").is_in(cboe.AM_SETTLED).fill_null(False)
    morning = pl.coalesce("morning", by_root | (saturday & pl.col("underlying").is_in(cboe.AM_SETTLED)), False)
    saturdays, mornings = rows.select(saturday=saturday, morning=morning)
    if saturdays.any():
        log.note("Options dated to a Saturday settled on the Friday before.")
    if count := mornings.sum():
        log.note(f"{count:,} index options settle at the open, 6.5 hours before the close.")
    years = (whole - saturdays.cast(pl.Int64) - cboe.SESSION_DAYS * mornings.cast(pl.Float64)) / DAYS_PER_YEAR
    return rows.with_columns(expiry=years.fill_null(pl.col("span")))


def _spans_are_finer(rows: pl.DataFrame, date: dt.date | None, headers: Mapping[str, str], log: Log) -> bool:
    """The dates decide, unless a column of years agrees with them to within a day and so adds the time of day."""
    both = rows.filter(pl.col("span").is_finite(), pl.col("whole").is_not_null()).unique(["span", "whole"]).sort(LINE)
    years, whole = both["span"].to_numpy(), both["whole"].to_numpy()
    meaning = next(name for name in SPANS if name in headers)
    decimals = next((n for n in range(1, 6) if np.allclose(years, years.round(n), rtol=0, atol=1e-12)), None)
    rounding = 0.0 if decimals is None else 0.5 * DAYS_PER_YEAR * 10.0**-decimals
    gaps = min((abs(years * basis - whole) for basis in (DAYS_PER_YEAR, 365.25)), key=lambda x: x.max(initial=0))
    # A table with its own discount factors was made at its own times, which may count settlement in.
    if (gaps < (1.5 if "discount" in headers else 0.99 + rounding * (rounding > 0.5))).all():
        return decimals is None and meaning != "days" and len(both) > 0
    worst = both.row(int(gaps.argmax()), named=True)
    log.warn(
        f"{headers[meaning]!r} disagrees with the dates: on line {worst[LINE]} it gives "
        f"{DAYS_PER_YEAR * worst['span']:.4g} days, where {date} to {worst['expiry_date']} is {worst['whole']}. "
        f"The dates are used. "
        f"To use it instead, pass {column_flag('days' if meaning == 'days' else 'years', headers[meaning])}."
    )
    return False


def _overridden(rows: pl.DataFrame, expiry: object, log: Log) -> pl.DataFrame:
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
