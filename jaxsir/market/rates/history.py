"""Reads a curve from a table with a row for each day and a column for each maturity."""

import dataclasses
import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.rates.conventions import Conventions, kind_flag
from jaxsir.market.rates.publishers import Series, series_in
from jaxsir.market.rates.units import as_decimal_curve, zeros_of_discounts
from jaxsir.market.rates.yields import curve_of
from jaxsir.market.tables.cells import mostly_dates, parse_date_columns
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.numbers import parse_numbers
from jaxsir.models.rates.curve import ZeroCurve

_STALE_DAYS = 7


class _SeriesTable(NamedTuple):
    """A sheet with a column for each maturity: its header row, the text above that, and the rows below."""

    series: dict[str, Series]
    """The maturity and quoting convention of each column of rates, by the column's name in `body`."""
    header: tuple[str | None, ...]
    titles: str
    body: pl.DataFrame


def curve_from_history(
    grids: list[Grid],
    column: str | None,
    date: dt.date | None,
    dayfirst: bool | None,
    given: Conventions,
    log: ReadingLog,
    labelled: bool = False,
) -> ZeroCurve | None:
    """Return the curve of one day, or None if no sheet has a column for each maturity.

    The sheets may hold different days, or different maturities.

    Args:
        column: the user's name for the column of dates.
        labelled: whether the headers are tenors with a label beside them, as in Y3M.
    """
    found = [sheet for grid in grids if (sheet := _sheet(grid, labelled))]
    if not found:
        return None
    sheets = [sheet for sheet in found if not re.search(r"(?i)\b(forward|fwd)s?\b", sheet.titles)]
    if not sheets:
        raise log.error("by its title it holds forward rates. Use the table of spot rates or of discount factors.")
    if len(sheets) < len(grids):
        log.note(f"{len(grids) - len(sheets)} of its {len(grids)} sheets hold no spot or par rates, and are left out.")
    tables = [_numbers(sheet, column, dayfirst, log) for sheet in sheets]
    date = on_day(pl.concat([table["day"] for table in tables]), date, log)
    rates: dict[Series, float] = {}
    texts = []
    for sheet, table in zip(sheets, tables, strict=True):
        rows = table.filter(pl.col("day") == date) if table["day"].count() else table
        if len(rows):
            cells = sheet.body.filter(pl.col(LINE) == rows[LINE][0]).drop(LINE).row(0)
            texts += [sheet.titles, *filter(None, (*sheet.header, *cells))]
        for series, rate in _rates(sheet, rows.unique(list(sheet.series)), given, log):
            alike = (other for other in rates if other.basis == series.basis and abs(other.years - series.years) < 1e-4)
            if abs(rates.setdefault(next(alike, series), rate) - rate) > 1e-5:
                raise log.error(f"it gives two rates for {series.years:g} years. Keep one curve in the file.")
    if not rates:
        raise log.error("it has a header but no row of rates. Use a file that has some.")
    if given.kind == "discount":
        given = dataclasses.replace(given, kind="zero")
    return curve_of(rates, date, given, "\n".join(texts), log)


def on_day(days: pl.Series, date: dt.date | None, log: ReadingLog) -> dt.date | None:
    """Return the latest of `days` that is at most a week before `date`, or the only day if `date` is None.

    If `days` holds no date, the result is `date` itself.
    """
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


def _sheet(grid: Grid, labelled: bool) -> _SeriesTable | None:
    """Return the grid as a table of series, or None if none of its first 20 rows is a header of maturities."""
    titles = grid.label or ""
    for at, row in enumerate(grid.top(20)):
        if series := series_in(row, titles, labelled):
            return _SeriesTable(series, row, titles, grid.whole().slice(at + 1))
        titles += "\n" + " ".join(filter(None, row))
    return None


def _numbers(sheet: _SeriesTable, chosen: str | None, dayfirst: bool | None, log: ReadingLog) -> pl.DataFrame:
    """Return the rows that have a rate, as numbers, with their `LINE` and their `day`.

    The day is null if the sheet gives none. `chosen` is the user's name for the column of dates.
    """
    body = sheet.body
    dated = (name for name in body.columns[1:] if name not in sheet.series and body[name].count())
    if chosen is not None:
        dated = (str(i) for i, name in enumerate(sheet.header) if name and normalise(name) == normalise(chosen))
    found = [name for name in dated if mostly_dates(body[name])]
    column, others = next(iter(found), None), found[1:]
    if chosen is not None and column is None:
        raise log.error(f"there is no column of dates called {chosen!r}. Check the name.")
    if column is not None and any((body[column] != body[name]).any() for name in others):
        log.warn("It has several columns of dates, and the first is used. Choose with --column date=NAME.")
    numbers = pl.DataFrame(parse_numbers({name: body[name] for name in sheet.series}, log))
    day = pl.lit(None, pl.Date) if column is None else parse_date_columns({"": body[column]}, dayfirst, log)[""]
    return numbers.with_columns(body[LINE], day=day).filter(pl.any_horizontal(pl.col(*sheet.series).is_not_null()))


def _rates(sheet: _SeriesTable, rows: pl.DataFrame, given: Conventions, log: ReadingLog) -> list[tuple[Series, float]]:
    """Return each series with its rate as a decimal, from the rows of one day. Discount factors become zero rates."""
    if len(rows) > 1:
        raise log.error(
            f"it has {len(rows)} different rows of rates for one day. It needs exactly one, or a date column."
        )
    if rows.is_empty():
        return []
    rates = {name: rate for name in sheet.series if (rate := rows[name][0]) is not None}
    if bad := [sheet.header[int(name)] for name, rate in rates.items() if not np.isfinite(rate)]:
        raise log.error(f"on line {rows[LINE][0]} the rate for {bad[0]!r} is not a number. Mend or empty that cell.")
    times = np.array([sheet.series[name].years for name in rates])
    if given.kind == "discount":
        zeros = zeros_of_discounts(np.array(list(rates.values())), times, [rows[LINE][0]] * len(times), log)
        return [(Series(t, "zero"), zero) for t, zero in zip(times, zeros, strict=True)]
    # Publishers give percent, even when rates are tiny. Cells with a percent sign are decimals by now.
    cells = pl.concat([sheet.body[name] for name in sheet.series])
    has_percent_signs = cells.str.contains("%", literal=True).any()
    bases = {series.basis for series in sheet.series.values()}
    values = np.array(list(rates.values()))
    expects_percent = bases & {"par", "likely par", "discount"} and not has_percent_signs
    if expects_percent and abs(values).max() < 0.25 and not _in_hundredths(values):
        raise log.error(
            "its rates are too small and too precise to be the percentages of such a table. Multiply them by 100."
        )
    published = bases != {"unknown"}
    in_percent = not has_percent_signs and (
        published or "%" in sheet.titles or any("%" in name for name in sheet.header if name)
    )
    falling = len(values) > 1 and (np.diff(values) < 0).all()
    near_one = abs(np.log(np.maximum(values, 1e-9))) < 0.03 * times + 1e-3
    like_discounts = 0.97 < values[0] < 1.02 and (falling or (len(values) > 2 and near_one.all()))
    if like_discounts and not (has_percent_signs or in_percent or given.kind):
        raise log.error(
            f"its values look like discount factors. If so pass {kind_flag('discount')}, and if not, zero or par."
        )
    checked_times = None if given.of_dividends else times
    decimals = as_decimal_curve(checked_times, values, cells, in_percent, published and not has_percent_signs, log)
    return [(sheet.series[name], rate) for name, rate in zip(rates, decimals, strict=True)]


def _in_hundredths(values: Float[np.ndarray, " maturities"]) -> bool:
    """Return whether all the values have at most two decimals, as published percentages do."""
    return bool((abs(100 * values - np.round(100 * values)) < 1e-9).all())
