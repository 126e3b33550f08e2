"""`read_curve`: a table of zero rates or discount factors to a `ZeroCurve`."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.market.dates import DAYS_PER_YEAR, as_date, parse_dates
from jaxsir.market.grid import LINE
from jaxsir.market.layout import Table, find_table
from jaxsir.market.log import Log
from jaxsir.market.numbers import as_decimal_rates, blank_missing, parse_number, parse_numbers, parse_rate
from jaxsir.market.sources import read_grids, source_name
from jaxsir.market.values import lookup, mostly_dates, parse_spans
from jaxsir.market.vocabulary import CURVES
from jaxsir.market.yields import curve_of, series_of
from jaxsir.models.base import Model, RateModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.flat import as_curve

_STALE_DAYS = 7


def read_curve(
    source: Any,
    *,
    date: dt.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> ZeroCurve:
    """Read a zero curve from a path or a frame. docs/files.md lists the layouts.

    Args:
        date: the day of the curve, if the file holds many. A day without rates takes the last one before it.
        columns: the file's name for "maturity", "years", "days", "rate", "discount" or "date".
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
    """
    log = Log(source_name(source))
    curve = curve_from(source, None if date is None else as_date(date, "date"), columns or {}, dayfirst, log)
    log.emit()
    return curve


def given_curve(value: Any, name: str, date: dt.date | None, log: Log) -> RateModel | None:
    """The `curve` or `dividend` argument of a reader: a model, a number, or a file to read at the quotes' date."""
    if value is None:
        return None
    if not isinstance(value, Model):
        if is_source(value):
            own = Log(source_name(value))
            value = curve_from(value, date, {}, None, own)
            log.adopt(own)
        elif np.ndim(value) == 0:
            value = parse_rate(value, name, log)
    if (curve := as_curve(value, name)).shape:
        raise ValueError(f"{name} has shape {curve.shape}: it must be one number or one ZeroCurve.")
    return curve


def is_source(value: Any) -> bool:
    if isinstance(value, str):
        return parse_number(value) is None and (os.path.exists(value) or "." in value or "/" in value)
    return hasattr(value, "__fspath__") or hasattr(value, "columns")


def curve_from(
    source: Any, date: dt.date | None, columns: Mapping[str, str], dayfirst: bool | None, log: Log
) -> ZeroCurve:
    grids = read_grids(source)
    for at, row in enumerate(grids[0].head(20).drop(LINE).rows() if not columns else ()):
        # A header has a series in every column but the first. A row of a plain table has a tenor only in its first.
        if any(series_of(cell) for cell in row[1:] if cell) and not any(
            parse_number(cell) is not None for cell in row if cell
        ):
            return _from_days(grids[0].slice(at + 1), row, date, dayfirst, log)
    return _from_table(find_table(grids, CURVES, columns, _missing, log), date, dayfirst, log)


def _from_days(
    body: pl.DataFrame, header: tuple[Any, ...], date: dt.date | None, dayfirst: bool | None, log: Log
) -> ZeroCurve:
    series = {str(i): found for i, cell in enumerate(header) if cell and (found := series_of(cell))}
    numbers = pl.DataFrame(parse_numbers({name: body[name] for name in series}, log)).with_columns(body[LINE])
    has_rates = numbers.select(pl.any_horizontal(pl.col(*series).is_not_null())).to_series()
    column = next(
        (name for name in body.columns[1:] if name not in series and mostly_dates(body[name]) and body[name].count()),
        None,
    )
    if column is not None:
        days = lookup(
            body[column], parse_dates(body[column].drop_nulls().unique(maintain_order=True), dayfirst, log).get, pl.Date
        )
        date = on_day(days.filter(has_rates), date, log)
        has_rates &= (days == date).fill_null(False)
    rows = numbers.filter(has_rates).unique(list(series))
    if len(rows) != 1:
        raise log.error(
            f"it has {len(rows)} different rows of rates for one day. It needs exactly one, or a date column."
        )
    rates = {name: rate for name in series if (rate := rows[name][0]) is not None}
    if bad := [header[int(name)] for name, rate in rates.items() if not np.isfinite(rate)]:
        raise log.error(f"on line {rows[LINE][0]} the rate for {bad[0]!r} is not a number. Mend or empty that cell.")
    # The Treasury and FRED give percent, even when rates are tiny. Cells with a percent sign are decimals by now.
    signed = any(body[name].str.contains("%", literal=True).any() for name in series)
    official = any(found.basis != "zero" for found in series.values())
    values = pl.Series(rates.values())
    if official and not signed and values.abs().max() < 0.25 and not _in_hundredths(values):  # type: ignore[operator]
        raise log.error(
            "its rates are too small and too precise to be the percentages of such a table. Multiply them by 100."
        )
    marked = not signed and (official or any("%" in header[int(name)] for name in series))
    return curve_of([series[name] for name in rates], as_decimal_rates(values, "rates", marked, log), date, log)


def _in_hundredths(values: pl.Series) -> bool:
    return bool(((values * 100 - (values * 100).round()).abs() < 1e-9).all())


def _missing(found: Collection[str]) -> str | None:
    if not {"maturity", "years", "days"}.intersection(found):
        return "the maturity"
    return None if {"rate", "discount"}.intersection(found) else "the rate or the discount factor"


def on_day(days: pl.Series, date: dt.date | None, log: Log) -> dt.date | None:
    """The day to use out of those that have rates."""
    known = days.drop_nulls().unique().sort().to_list()
    if not known:
        return date
    span = f"it covers {known[0]} to {known[-1]}"
    if date is None:
        if len(known) > 1:
            raise log.error(f"{span}. Pick a day with --date (date=).")
        return known[0]
    day = max((day for day in known if day <= date), default=None)
    if day is None or (date - day).days > _STALE_DAYS:
        raise log.error(f"it has no rates for {date} or the week before; {span}. Use a file that covers that day.")
    if day != date:
        log.warn(f"There are no rates for {date}, so those of {day} are used.")
    return day


def _from_table(table: Table, date: dt.date | None, dayfirst: bool | None, log: Log) -> ZeroCurve:
    cells = table.cells
    kind = "discount" if "discount" in cells.columns else "rate"
    span = next(name for name in ("years", "days", "maturity") if name in cells.columns)
    dated = [name for name in ("date", span) if name in cells.columns and (name == "date" or mostly_dates(cells[name]))]
    texts = [text for name in dated for text in blank_missing(cells[name]).drop_nulls().unique(maintain_order=True)]
    dates = parse_dates(texts, dayfirst, log)
    if "date" in cells.columns:
        days = lookup(cells["date"], dates.get, pl.Date)
        date = on_day(days, date, log)
        cells = cells.filter((days == date).fill_null(True)) if days.is_not_null().any() else cells

    numbers = parse_spans(cells, {} if span in dated else {span: span == "days"}, [kind], log)
    if span not in dated:
        times = numbers[span]
        if span == "maturity" and (times > 100).any():
            log.note(f"The numbers in {table.headers[span]!r} are read as days.")
            times /= DAYS_PER_YEAR
    elif date is None:
        raise log.error("it gives maturity dates but not the date of the curve. Pass --date YYYY-MM-DD (date=).")
    else:
        times = (lookup(cells[span], dates.get, pl.Date) - date).dt.total_days() / DAYS_PER_YEAR

    rows = pl.DataFrame({LINE: cells[LINE], "time": times, "value": numbers[kind]})
    usable = pl.col("time").is_finite() & (pl.col("time") >= 0) & pl.col("value").is_finite()
    if len(bad := rows.filter(~usable.fill_null(False))):
        log.warn(
            f"{len(bad)} rows have no usable maturity or {kind} and are left out, the first on line {bad[LINE][0]}."
        )
    rows = rows.filter(usable & ((pl.col("time") > 0) | (kind == "rate"))).unique(["time", "value"]).sort("time")
    if rows.is_empty():
        raise log.error(f"no row has both a maturity and a {kind}. Check the columns.")
    if len(twice := rows.filter(pl.col("time").is_duplicated())):
        raise log.error(f"lines {twice[LINE][0]} and {twice[LINE][1]} give two values for one maturity. Remove one.")

    nodes, values = rows["time"].to_numpy(), rows["value"]
    if kind == "rate":
        log.note("The rates are taken as continuously compounded zero rates.")
        marked = "%" in table.headers[kind] and not cells[kind].str.contains("%", literal=True).any()
        vendor = set(table.headers.values()) == {"date", "days", "rate"}  # OptionMetrics, which uses percent
        return ZeroCurve(
            times=nodes, rates=as_decimal_rates(values, "rates", marked, log, likely_percent=vendor).to_numpy()
        )
    if len(bad := rows.filter(~pl.col("value").is_between(0, 2, closed="none"))):
        raise log.error(
            f"the discount factor on line {bad[LINE][0]} is {bad['value'][0]:g}. It must be per unit, as 0.95."
        )
    return ZeroCurve(times=nodes, rates=-np.log(values.to_numpy()) / nodes)
