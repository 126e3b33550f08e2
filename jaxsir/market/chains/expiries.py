"""Count times to expiry: calendar days over 365, from the quotes, or the close of their day, to settlement."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxsir.market.chains.vendors import cboe
from jaxsir.market.chains.vendors.base import QUOTE
from jaxsir.market.chains.vocabulary import SPANS
from jaxsir.market.tables.dates import DAYS_PER_YEAR, as_date, parse_tenor, readings
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.numbers import parse_number

_APART = 1.15  # the ratio of two prices beyond which they are not quotes of one option
_IS_NAMED = pl.col("root").is_not_null() | pl.col("underlying").is_not_null()


def unit_remedy(header: str) -> str:
    """Return the sentence that tells how to state whether the column `header` is in days or in years."""
    return f"Pass {column_flag('days', header)} or {column_flag('years', header)} (columns={{'days': {header!r}}})."


def _is_old_saturday(day: pl.Expr) -> pl.Expr:
    """Return whether each date is a Saturday from the years in which US options were dated to one."""
    return ((day.dt.weekday() == 6) & (day < cboe.LAST_SATURDAY)).fill_null(False)


def settles_at_open() -> pl.Expr:
    """Return whether each option settles at the open, from the columns morning, root, underlying and expiry_date."""
    by_root = pl.col("root").is_in(cboe.AM_SETTLED).fill_null(False)
    by_underlying = _is_old_saturday(pl.col("expiry_date")) & pl.col("underlying").is_in(cboe.AM_SETTLED)
    return pl.coalesce("morning", by_root | by_underlying, False)


def last_trading_days(expiries: pl.Series, is_listed: pl.Series) -> pl.Series:
    """Return the expiry dates, with the Saturdays of old listed options moved back to their last trading day."""
    saturdays = pl.select(_is_old_saturday(pl.lit(expiries)) & is_listed).to_series()
    moved = {day: cboe.trading_day(day) for day in expiries.filter(saturdays).unique()}
    return expiries.replace(moved).zip_with(saturdays, expiries) if moved else expiries


def with_expiry(
    rows: pl.DataFrame,
    date: dt.date | None,
    expiry: object,
    headers: Mapping[str, str],
    log: ReadingLog,
    before_close: float = 0.0,
) -> pl.DataFrame:
    """Add the column `expiry`, in years.

    Args:
        expiry: the user's date, tenor or number of years. It overrides the file.
        before_close: the days from the quotes to the close of their day.
    """
    if expiry is not None:
        rows = _with_given_expiry(rows, expiry, log)
    has_dates, has_spans, timed = rows.select(pl.col("expiry_date", "span").count() > 0, pl.col("timed").any()).row(0)
    if len(rows) and not has_dates and not has_spans:
        flags = "--expiry YYYY-MM-DD (expiry=)" + ("" if date else " and --date YYYY-MM-DD (date=)")
        raise log.error(f"it gives no expiry. Pass {flags}, or name its column with --column expiry=NAME.")
    if has_spans and (date is None or not has_dates or timed):
        return rows.with_columns(expiry="span")
    if date is None and has_dates:
        raise log.error("it gives expiry dates but not the date of the quotes. Pass --date YYYY-MM-DD (date=).")

    if rows.select(pl.col("month_only").any()).item():
        log.warn(
            f"The expiries are months without a day, so each is taken as its third Friday, as in "
            f"{rows['expiry_date'].min()!s}. If that is wrong, add a column of the full dates, and pass "
            "--column expiry=NAME (columns=)."
        )
    day = pl.col("expiry_date")
    whole = (day - pl.lit(date, pl.Date)).dt.total_days()
    mornings = rows.select(settles_at_open()).to_series()
    last_day = last_trading_days(rows["expiry_date"], rows.select(_IS_NAMED).to_series())
    days = (pl.lit(last_day) - pl.lit(date, pl.Date)).dt.total_days() - cboe.SESSION_DAYS * mornings.cast(pl.Float64)
    # Quotes are often delayed by minutes, which is too much of the life of an option that expires on their day.
    days = pl.when(days > 0).then(days + before_close).otherwise(days)
    if has_spans and _spans_are_finer(rows.with_columns(whole=whole, days=days), date, before_close, headers, log):
        return rows.with_columns(expiry="span")
    if (last_day != rows["expiry_date"]).any():
        log.note("Options dated to a Saturday settled on the last trading day before it.")
    if count := mornings.sum():
        log.note(f"{count:,} index options settle at the open, 6.5 hours before the close.")
    if before_close:
        log.note(
            f"The quotes are from {24 * before_close:.2f} hours before the close in New York, which count towards "
            "every later expiry. A time stamp without a zone is taken as New York's."
        )
    return rows.with_columns(expiry=(days / DAYS_PER_YEAR).fill_null(pl.col("span")))


def _spans_are_finer(
    rows: pl.DataFrame, date: dt.date | None, before_close: float, headers: Mapping[str, str], log: ReadingLog
) -> bool:
    """Return whether to use the file's times to expiry instead of its dates, and warn if the two disagree.

    The dates decide, unless a column of years agrees with them to within a day and so adds the time of day. The rows
    need span, in years; whole, the whole days to the expiry date; and days, which allows for hours and settlement.
    """
    both = rows.filter(pl.col("span").is_finite(), pl.col("whole").is_not_null()).unique(["span", "whole"]).sort(LINE)
    years, whole, days = (both[name].to_numpy() for name in ("span", "whole", "days"))
    meaning = next(name for name in SPANS if name in headers)
    decimals = next((n for n in range(1, 6) if np.allclose(years, years.round(n), rtol=0, atol=1e-12)), None)
    rounding = 0.0 if decimals is None else 0.5 * DAYS_PER_YEAR * 10.0**-decimals
    gaps = min((abs(years * basis - whole) for basis in (DAYS_PER_YEAR, 365.25)), key=lambda x: x.max(initial=0))
    # A table with its own discount factors was made at its own times, which may count settlement in.
    near = gaps < (1.5 if "discount" in headers else 0.99 + rounding * (rounding > 0.5))
    if (near | (abs(years * DAYS_PER_YEAR - days) <= cboe.SESSION_DAYS)).all():
        ignores_the_stamp = before_close > 0 and (gaps < 1e-3).all()
        return decimals is None and meaning != "days" and len(both) > 0 and not ignores_the_stamp
    worst = both.row(int(gaps.argmax()), named=True)
    log.warn(
        f"{headers[meaning]!r} disagrees with the dates: on line {worst[LINE]} it gives "
        f"{DAYS_PER_YEAR * worst['span']:.4g} days, where {date} to {worst['expiry_date']} is {worst['whole']}. "
        f"The dates are used. "
        f"To use it instead, pass {column_flag('days' if meaning == 'days' else 'years', headers[meaning])}."
    )
    return False


def _with_given_expiry(rows: pl.DataFrame, expiry: object, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with the user's date, tenor or years as their expiry. Raise if they seem to have several."""
    years = None
    if not isinstance(expiry, dt.date) and not any(readings(str(expiry))):
        tenor = parse_tenor(str(expiry))
        years = tenor or parse_number(str(expiry))
        if years is None or not 0 < years <= (100 if tenor else 10):
            raise ValueError(f"expiry is {expiry!r}: give a date (YYYY-MM-DD), or a tenor such as 30d or 2y.")
    if max(rows["expiry_date"].drop_nulls().n_unique(), rows["span"].drop_nulls().n_unique()) > 1:
        raise log.error("it has several expiries, so --expiry (expiry=) would merge them. Leave it out.")
    # Under one expiry the same option would not come again at quite another price.
    quotes = rows.group_by("strike", "moneyness", "call", "root").agg(apart=QUOTE.max() / QUOTE.min())
    if 2 * (quotes["apart"] > _APART).sum() > quotes["apart"].count():
        raise log.error(
            "most of its options come several times at other prices, so it seems to have several expiries, which "
            "--expiry (expiry=) would merge. Name their column with --column expiry=NAME (columns=)."
        )
    day = as_date(expiry, "expiry") if years is None else None
    return rows.with_columns(expiry_date=pl.lit(day, pl.Date), span=pl.lit(years, pl.Float64), month_only=False)
