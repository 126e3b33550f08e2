"""A book of options, read from a table with the columns strike, expiry, type and perhaps quantity and style."""

import datetime as dt
from collections.abc import Collection
from typing import NamedTuple

import polars as pl

from jaxsir.market.chains.columns import Chains
from jaxsir.market.chains.expiries import with_expiry
from jaxsir.market.chains.parsing import parse_values
from jaxsir.market.chains.settings import Settings
from jaxsir.market.chains.style import is_american
from jaxsir.market.tables.extra_rows import without_totals, without_units
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.sources import read_grids, source_name
from jaxsir.market.tables.table import Table, find_table
from jaxsir.market.tables.unused import Caution, warn_of_spare

_EXPIRY = ("expiry_date", "expiry", "years", "days", "time")
_TERMS = ("strike", *_EXPIRY, "type", "is_call", "is_put", "quantity", "style")
_CONTRACT = ("strike", *_EXPIRY, "type", "is_call", "is_put", "symbol")
_LABEL = "label "
_SIGN = "a short position needs a negative quantity."
_CAUTIONS = [
    Caution(_SIGN, value=r"(?i)^(short|sell|sold|sld|sto|written)\b"),
    Caution(_SIGN, "side|sign|direction|action|buy|long|^[bl]s$", r"(?i)^(s|-1(\.0*)?)$"),
    Caution("`value` is the price times the quantity alone.", "multipl|contractsize|lotsize", r"^(?!1(\.0*)?$)"),
    Caution(
        "it may give the style. If so, pass --column style=NAME.", "^ae$|americ|exerc|style", r"(?i)^(a|am|true|1)$"
    ),
    Caution("every row is priced as a plain option.", "barrier|rebate|knock"),
    Caution("every row is priced as a plain option.", value=r"(?i)^(digital|binary|barrier|asian|lookback|bermudan)"),
    Caution(
        "every row is priced under the one model.",
        "^(underlying|ticker|symbol|stock|currency)",
        r"^\D+$",
        if_varies=True,
    ),
]
_NO_QUANTITY = Caution(
    "every quantity is taken as 1. If it is the quantity, pass --column quantity=NAME.",
    "contracts|lots|size|amount|pos|notional|qty|quantit|holding",
    r"^[-+(]?\d",
)


class Book(NamedTuple):
    terms: pl.DataFrame
    """Columns strike, expiry (in years), call, quantity and american, which is null where no style is given."""
    labels: dict[str, pl.Series]
    """The other columns, such as an id, as text under their own names."""
    log: Log


class _Books(Chains):
    def missing(self, found: Collection[str]) -> str | None:
        needs = {"the strike": ["strike"], "the expiry": _EXPIRY, "the type": ["type", "is_call", "is_put"]}
        return next((name for name, meanings in needs.items() if not {"symbol", *meanings}.intersection(found)), None)

    def settle(self, named: list[Column], header: Header, log: Log) -> list[Column]:
        wanted = [c for c in named if c.meaning in (*_TERMS, "symbol", "root", "underlying", "am_settled", "date")]
        found = [c for c in super().settle(wanted, header, log) if c.meaning not in ("date", "last_trade", "spot")]
        others = header.unused([c for c in found if c.meaning in _TERMS])
        return found + [Column(place, f"{_LABEL}{place:04}", 0) for place in others]

    def with_dates(self, named: list[Column], header: Header, log: Log) -> list[Column]:
        """A book has many dates of its own, such as those of its trades."""
        return named

    def otherwise(self, grid: Grid, log: Log) -> None:
        return None


def read_book(source: object, date: dt.date | None, settings: Settings) -> Book:
    """A book is a set of positions, so a row that cannot be read is an error and is never dropped."""
    log = Log(source_name(source))
    table = find_table(read_grids(source), _Books(), settings.columns, log)
    if log.dropped:
        raise log.error("one of its sheets has other columns than the book. Give them the same names, or remove it.")
    table = without_units(table, _EXPIRY, log, numbers=("strike", "quantity"))
    table = without_totals(table, _CONTRACT, "quantity", log)
    labels = _labels(table)
    table.spare = {
        name: cells.drop_nulls().unique(maintain_order=True).head(50).to_list() for name, cells in labels.items()
    }
    warn_of_spare(table, _CAUTIONS + [_NO_QUANTITY] * ("quantity" not in table.headers), log)
    rows = with_expiry(parse_values(table, settings.dayfirst, log).rows, date, None, table.headers, log)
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
            column = next((x for x in (_EXPIRY if name == "expiry" else [name]) if x in table.cells.columns), None)
            cell = column and table.cells[column][bad["row"][0]]
            absent = "not usable" if column is None else "missing"
            shown = absent if cell is None else repr(cell)
            raise log.error(f"on line {bad[LINE][0]} the {name} is {shown}. It must be {wanted}.")
    if 0 < (blank := rows["american"].null_count()) < len(rows):
        log.warn(f"{blank} of its options have no style, and are taken as European.")
    return Book(rows.select("strike", "expiry", "call", "quantity", "american"), labels, log)


def _labels(table: Table) -> dict[str, pl.Series]:
    labels: dict[str, pl.Series] = {}
    for column in sorted(name for name in table.cells.columns if name.startswith(_LABEL)):
        name = table.headers[column]
        while name in labels:
            name += "_"
        labels[name] = table.cells[column]
    return labels
