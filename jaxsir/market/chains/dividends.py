"""Read the `dividend` argument of a reader, which may be a table of ex-dates and amounts."""

import datetime as dt
import functools
from collections.abc import Collection

import polars as pl

from jaxsir.market.rates.conventions import Conventions
from jaxsir.market.rates.curves import curve_from, given_curve
from jaxsir.market.tables.cells import mostly_dates, parse_date_columns, parse_spans
from jaxsir.market.tables.companion import Companion
from jaxsir.market.tables.dates import DAYS_PER_YEAR, UnknownOrderError
from jaxsir.market.tables.extra_rows import without_totals, without_units
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Dialect
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen, Vocabulary
from jaxsir.market.tables.table import Table, find_table
from jaxsir.market.tables.unused import Caution, warn_of_spare
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends

_WHEN = ("ex_date", "years", "days")
_CAUTIONS = [
    Caution("all its rows are taken as dividends of one stock.", "symbol|ticker|name|currency", if_varies=True)
]


class Dividends(Dialect):
    """The columns of a table of cash dividends."""

    vocabulary = Vocabulary(
        {
            "ex_date": "exdate exdividenddate exdivdate exeffdate exdates date dates time times",
            "years": "years t",
            "days": "days",
            "amount": "amount amounts cashamount dividendamount cashdividend dividend dividends div dps cash",
            "rate": "rate zerorate r",
        }
    )

    def missing(self, found: Collection[str]) -> str | None:
        if "amount" in found and "rate" not in found and set(_WHEN).intersection(found):
            return None
        return "ex-dates and amounts"


def given_dividend(value: object, date: dt.date | None, log: ReadingLog) -> RateModel | CashDividends | None:
    """Return a reader's `dividend` argument as yields or cash dividends, or None. A file is read as of `date`."""
    if isinstance(value, CashDividends):
        if value.shape:
            raise ValueError(f"dividend is a batch of shape {value.shape}: it must be one list of CashDividends.")
        return value
    if isinstance(value, Companion):
        return value.read(functools.partial(_from_file, date), log)
    return given_curve(value, "dividend", date, log)


def _from_file(
    date: dt.date | None, grids: list[Grid], chosen: Chosen, dayfirst: bool | None, log: ReadingLog
) -> RateModel | CashDividends:
    """Return the cash dividends in a file or, if it has no column of amounts, its curve of yields."""
    try:
        table = find_table(grids, Dividends(), chosen._replace(optional=frozenset({"date"})), log)
    except ValueError as first:
        try:
            return curve_from(date, Conventions(of_dividends=True), grids, chosen, dayfirst, log)
        except UnknownOrderError:
            raise
        except ValueError as second:
            error = first if {"ex_date", "amount"} & chosen.names.keys() else second
            raise ValueError(f"{error} For cash dividends, name the columns ex_date and amount.") from None
    table = without_totals(without_units(table, _WHEN, log, numbers=["amount"]), _WHEN, "amount", log)
    warn_of_spare(table, _CAUTIONS, log)
    return _cash_dividends(table, date, dayfirst, log)


def _cash_dividends(table: Table, date: dt.date | None, dayfirst: bool | None, log: ReadingLog) -> CashDividends:
    """Return the table's dividends after `date`, summed by ex-date. It needs amount, and ex_date, years or days."""
    cells, when = table.cells, next(name for name in _WHEN if name in table.cells.columns)
    if cells["amount"].str.contains("%", literal=True).any() or "%" in table.headers["amount"]:
        raise log.error(f"{table.headers['amount']!r} is in percent. Give amounts per share, or name the column yield.")
    dated = mostly_dates(cells[when])
    numbers = parse_spans(cells, {} if dated else {when: when == "days"}, ["amount"], log)
    if dated and date is None:
        raise log.error("it gives ex-dates, but the date of the quotes is not known. Pass --date YYYY-MM-DD (date=).")
    if dated:
        ex_dates = parse_date_columns({when: cells[when]}, dayfirst, log)[when]
        numbers[when] = (ex_dates - date).dt.total_days() / DAYS_PER_YEAR
    rows = pl.DataFrame({LINE: cells[LINE], "time": numbers[when], "amount": numbers["amount"]})

    usable = pl.col("time").is_finite() & pl.col("amount").is_finite() & (pl.col("amount") >= 0)
    if len(bad := rows.filter(~usable.fill_null(False))):
        raise log.error(f"line {bad[LINE][0]} needs an ex-date and an amount of zero or more. Mend or remove it.")
    if len(twice := rows.filter(~pl.struct("time", "amount").is_first_distinct())):
        raise log.error(f"line {twice[LINE][0]} repeats a dividend. Remove it, or give their sum on one line.")
    ahead = rows.filter(pl.col("time") > 0).group_by("time").agg(pl.col("amount").sum()).sort("time")
    if ahead.is_empty():
        raise log.error(
            "none of its ex-dates is after the day of the quotes. List those to come, or pass a yield of 0."
        )
    if past := len(rows.filter(pl.col("time") <= 0)):
        log.note(f"{past} of its ex-dates have passed, and are left out.")
    return CashDividends(times=ahead["time"].to_numpy(), amounts=ahead["amount"].to_numpy())
