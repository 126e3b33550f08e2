"""A book of options, read from a table with the columns strike, expiry, type and perhaps quantity and style."""

import datetime as dt
from collections.abc import Collection, Mapping
from typing import Any

import polars as pl

from jaxsir.market.expiries import with_expiry
from jaxsir.market.grid import LINE
from jaxsir.market.layout import find_table
from jaxsir.market.log import Log
from jaxsir.market.sources import read_grids, source_name
from jaxsir.market.style import is_american
from jaxsir.market.values import parse_values
from jaxsir.market.vocabulary import OPTIONS


def read_book(
    source: Any, date: dt.date | None, columns: Mapping[str, str], dayfirst: bool | None
) -> tuple[pl.DataFrame, Log]:
    """Columns strike, expiry (years from `date`), call, quantity and american, which is null where no style is given.

    A book is a set of positions, so a row that cannot be read is an error and is never dropped.
    """
    log = Log(source_name(source))
    table = find_table(read_grids(source), OPTIONS, columns, _missing, log)
    rows = with_expiry(parse_values(table, dayfirst, log).rows, date, None, log)
    if rows.is_empty():
        raise log.error("it has a header but no positions. Add a row for each option.")
    if "quantity" not in table.cells.columns:
        rows = rows.with_columns(quantity=1.0)
    rows = rows.with_columns(american=is_american(pl.col("style")))
    checks = {
        "strike": (pl.col("strike").is_finite() & (pl.col("strike") >= 0), "a number, zero or more"),
        "expiry": (
            pl.col("expiry").is_finite() & (pl.col("expiry") >= 0),
            "years, a tenor or a date, not past",
        ),
        "type": (pl.col("call").is_not_null(), "call or put"),
        "quantity": (pl.col("quantity").is_finite(), "a number"),
        "style": (pl.col("american").is_not_null() | pl.col("style").is_null(), "american or european"),
    }
    for name, (good, wanted) in checks.items():
        if len(bad := rows.with_row_index("row").filter(~good.fill_null(False))):
            cell = table.cells.row(bad["row"][0], named=True).get(name)
            shown = "not usable" if name not in table.cells.columns else "missing" if cell is None else repr(cell)
            raise log.error(f"on line {bad[LINE][0]} the {name} is {shown}. It must be {wanted}.")
    if 0 < (blank := rows["american"].null_count()) < len(rows):
        log.warn(f"{blank} of its options have no style, and are taken as European.")
    return rows.select("strike", "expiry", "call", "quantity", "american"), log


def _missing(found: Collection[str]) -> str | None:
    needs = {
        "the strike": {"strike", "symbol"},
        "the expiry": {"expiry", "expiry_date", "years", "days", "time", "symbol"},
        "the type": {"type", "is_call", "is_put", "symbol"},
    }
    return next((name for name, meanings in needs.items() if not meanings.intersection(found)), None)
