"""Finds the maturity of each row of a curve, from its dates, tenors or numbers."""

import datetime as dt

import numpy as np
import polars as pl

from jaxsir.market.rates.history import on_day
from jaxsir.market.tables.cells import lookup, parse_date_columns, parse_spans
from jaxsir.market.tables.dates import DAYS_PER_YEAR, UnknownOrderError, parse_tenor
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.table import Table

SPANS = ("days", "years", "months", "maturity")
"""These columns give a time to maturity, from the most exact to the least. Dates take precedence over them all."""


def timed_rows(
    table: Table, values: list[str], date: dt.date | None, dayfirst: bool | None, log: ReadingLog
) -> pl.DataFrame:
    """Return one day's rows, with the columns `values` as numbers, `time` in years and their `place` in the table."""
    cells, spans = table.cells, [name for name in SPANS if name in table.headers]
    try:
        dates = parse_date_columns({x: cells[x] for x in ("date", "end_date") if x in table.headers}, dayfirst, log)
    except UnknownOrderError:
        if "date" in table.headers or not spans:
            raise
        log.note(f"{table.headers['end_date']!r} may have the day or the month first, and is not used.")
        dates = {}
    rows = cells.select(LINE, **dates, **parse_spans(cells, {name: name == "days" for name in spans}, values, log))
    rows = rows.with_row_index("place")
    if "months" in spans:
        in_years = lookup(cells["months"], parse_tenor, pl.Float64)
        rows = rows.with_columns(months=in_years.fill_null(rows["months"] / 12))
    if "maturity" in spans:
        rows = rows.with_columns(is_tenor=lookup(cells["maturity"], parse_tenor, pl.Float64).is_not_null())
    if "date" in dates and dates["date"].count():
        date = on_day(dates["date"], date, log)
        rows = rows.filter((pl.col("date") == date).fill_null(True))
    if "maturity" in spans and (rows["maturity"].fill_nan(None) > 100).any():
        log.note(f"The numbers in {table.headers['maturity']!r} are read as days.")
        rows = rows.with_columns(pl.col("maturity") / pl.when("is_tenor").then(1.0).otherwise(DAYS_PER_YEAR))
    elif spans == ["maturity"] and (rows["maturity"].fill_nan(None).filter(~rows["is_tenor"]) > 50).any():
        header = table.headers["maturity"]
        log.warn(f"The numbers in {header!r} are read as years. If they are days, pass {column_flag('days', header)}.")
    return rows.with_columns(time=_times(rows, table, date, log))


def _times(rows: pl.DataFrame, table: Table, date: dt.date | None, log: ReadingLog) -> pl.Series:
    """Return each row's years to maturity from the most exact column, and warn if another column disagrees."""
    found = {name: rows[name] for name in SPANS if name in rows.columns and rows[name].is_finite().any()}
    if "end_date" in rows.columns and (start := _start(rows, found, table, date, log)):
        found = {"end_date": (rows["end_date"] - start).dt.total_days() / DAYS_PER_YEAR} | found
    if not found:
        return pl.Series([None] * len(rows), dtype=pl.Float64)
    (best, times), *others = found.items()
    for name, other in others:
        apart = ((times - other).abs() > (0.1 * times).clip(1.5 / DAYS_PER_YEAR)).fill_null(False) & other.is_finite()
        apart = apart & times.is_finite()
        if apart.any():
            i = apart.arg_true()[0]
            log.warn(
                f"{table.headers[best]!r} and {table.headers[name]!r} disagree: on line {rows[LINE][i]} they give "
                f"{DAYS_PER_YEAR * times[i]:.0f} and {DAYS_PER_YEAR * other[i]:.0f} days. {table.headers[best]!r} is "
                f"used. To use the other, pass {column_flag(name, table.headers[name])} (columns=)."
            )
            break
    return times


def _start(
    rows: pl.DataFrame, spans: dict[str, pl.Series], table: Table, date: dt.date | None, log: ReadingLog
) -> dt.date | None:
    """Return the day from which the dates in the column end_date count, or None if they are not to be used.

    `spans` holds the other columns of maturities in years, the most exact first.
    """
    dated, span = rows.drop_nulls("end_date").sort("end_date"), next(iter(spans), None)
    if dated.is_empty():
        return None
    first = dated.row(0, named=True)
    has_zero_span = any(first[name] == 0 for name in spans)
    has_positive_span = any(first[name] and first[name] > 0 for name in spans)
    if has_zero_span or (first.get("discount") == 1 and not has_positive_span):
        if date is not None and abs((first["end_date"] - date).days) > 7:
            log.warn(
                f"The curve starts on {first['end_date']}, which is far from {date}. Its maturities count from there."
            )
        return first["end_date"]
    if span is None:
        if date is None:
            raise log.error("it gives maturity dates but not the date of the curve. Pass --date YYYY-MM-DD (date=).")
        return date
    used = f"{table.headers[span]!r} is used and not {table.headers['end_date']!r}"
    if date is None:
        log.note(f"The day of the curve is not known, so {used}. Pass --date (date=) to count exact days.")
        return None
    late = ((dated["end_date"] - date).dt.total_days() - DAYS_PER_YEAR * dated[span]).drop_nulls().drop_nans()
    if len(late) and abs(days := np.median(late[:3].to_numpy())) > 10:
        log.warn(
            f"The curve seems to be of {abs(days):.0f} days {'after' if days > 0 else 'before'} {date}, so {used}."
        )
        return None
    return date
