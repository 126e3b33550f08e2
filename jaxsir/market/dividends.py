"""The `dividend` argument of a reader, which may be a table of ex-dates and amounts."""

import datetime as dt
from collections.abc import Collection
from typing import Any

import polars as pl

from jaxsir.market.curves import given_curve, is_source
from jaxsir.market.dates import DAYS_PER_YEAR, parse_dates
from jaxsir.market.grid import LINE
from jaxsir.market.layout import Table, find_table
from jaxsir.market.log import Log
from jaxsir.market.numbers import blank_missing
from jaxsir.market.sources import read_grids, source_name
from jaxsir.market.values import lookup, mostly_dates, parse_spans
from jaxsir.market.vocabulary import DIVIDENDS
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends

_WHEN = ("ex_date", "years", "days")


def given_dividend(
    value: Any, date: dt.date | None, dayfirst: bool | None, log: Log
) -> RateModel | CashDividends | None:
    """A file without a column of amounts is a curve of yields."""
    if isinstance(value, CashDividends):
        if value.shape:
            raise ValueError(f"dividend is a batch of shape {value.shape}: it must be one list of CashDividends.")
        return value
    if not is_source(value):
        return given_curve(value, "dividend", date, log)
    own, grids = Log(source_name(value)), read_grids(value)
    try:
        table = find_table(grids, DIVIDENDS, {}, _missing, own)
    except ValueError:
        try:
            return given_curve(value, "dividend", date, log)
        except ValueError as error:
            raise ValueError(f"{error} For cash dividends, name the columns ex_date and amount.") from None
    dividends = _cash(table, date, dayfirst, own)
    log.adopt(own)
    return dividends


def _missing(found: Collection[str]) -> str | None:
    return None if "amount" in found and "yield" not in found and set(_WHEN).intersection(found) else "a cash dividend"


def _cash(table: Table, date: dt.date | None, dayfirst: bool | None, log: Log) -> CashDividends:
    cells, when = table.cells, next(name for name in _WHEN if name in table.cells.columns)
    if cells["amount"].str.contains("%", literal=True).any() or "%" in table.headers["amount"]:
        raise log.error(f"{table.headers['amount']!r} is in percent. Give amounts per share, or name the column yield.")
    dated = mostly_dates(cells[when])
    numbers = parse_spans(cells, {} if dated else {when: when == "days"}, ["amount"], log)
    if dated and date is None:
        raise log.error("it gives ex-dates, but the date of the quotes is not known. Pass --date YYYY-MM-DD (date=).")
    if dated:
        dates = parse_dates(blank_missing(cells[when]).drop_nulls().unique(maintain_order=True), dayfirst, log)
        numbers[when] = (lookup(cells[when], dates.get, pl.Date) - date).dt.total_days() / DAYS_PER_YEAR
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
