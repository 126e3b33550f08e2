"""Reads a plain book of options: a table with the columns strike, expiry, type and perhaps quantity and style."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from jaxsir.market.books.amounts import parse_amounts, with_leading_sign, with_sides
from jaxsir.market.books.kinds import OPTION
from jaxsir.market.books.sections import LABEL
from jaxsir.market.books.vocabulary import EXPIRY, choose_columns
from jaxsir.market.chains.columns import Chains
from jaxsir.market.chains.expiries import with_expiry
from jaxsir.market.chains.parsing import parse_values
from jaxsir.market.chains.style import is_american
from jaxsir.market.chains.vocabulary import OPTIONS
from jaxsir.market.tables.extra_rows import without_totals, without_units
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen, normalise
from jaxsir.market.tables.table import Table, find_table
from jaxsir.market.tables.unused import Caution, warn_of_spare

_TERMS = ("strike", *EXPIRY, "type", "is_call", "is_put", "quantity", "style")
_CONTRACT = ("strike", *EXPIRY, "type", "is_call", "is_put", "symbol")
_EXTRAS = ("quantity", "side", "multiplier", "mark", "value", "spot", "bid", "ask")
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


class _Books(Chains):
    """The dialect of a plain book. It needs no prices, and keeps the columns that are not terms as labels."""

    def missing(self, found: Collection[str]) -> str | None:
        needs = {"the strike": ["strike"], "the expiry": EXPIRY, "the type": ["type", "is_call", "is_put"]}
        return next((name for name, meanings in needs.items() if not {"symbol", *meanings}.intersection(found)), None)

    def settle(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        wanted = [c for c in named if c.meaning in (*_TERMS, "symbol", "root", "underlying", "am_settled", "date")]
        found = [c for c in super().settle(wanted, header, log) if c.meaning not in ("date", "last_trade", "spot")]
        others = header.unused([c for c in found if c.meaning in _TERMS])
        return found + [Column(place, f"{LABEL}{place:04}", 0) for place in others]

    def with_dates(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return the columns unchanged, since a book has many dates of its own, such as those of its trades."""
        return named

    def without_header(self, grid: Grid, log: ReadingLog) -> None:
        """Return None, since a book must have a header."""
        return None


def read_plain(
    grids: Sequence[Grid], chosen: Mapping[str, str], dayfirst: bool | None, log: ReadingLog
) -> pl.DataFrame:
    """Return the positions in the columns that `with_conventions` takes, with their sides, multipliers and marks."""
    own = {meaning: name for meaning, name in chosen.items() if meaning in OPTIONS.meanings and meaning != "spot"}
    table = _find(grids, Chosen(own), log)
    labels = pl.DataFrame(_labels(table))
    others = {meaning: name for meaning, name in chosen.items() if meaning not in own}
    extras = choose_columns(labels, {column: column.removeprefix(LABEL) for column in labels.columns}, others)
    for meaning in others.keys() - extras.keys():
        raise log.error(f"there is no column {others[meaning]!r} to use as {meaning}. Check its spelling.")
    extras = {meaning: name for meaning, name in extras.items() if meaning in _EXTRAS and meaning not in table.headers}
    table.cells = table.cells.with_columns(**{x: labels[extras[x]] for x in extras.keys() & {"quantity"}})
    table.headers |= {x: extras[x].removeprefix(LABEL) for x in extras.keys() & {"quantity"}}
    rows = _positions(table, dayfirst, log)
    is_used = [*(name.removeprefix(LABEL) for name in extras.values()), table.headers.get("underlying", "")]
    _warn_of_unused(table, [*is_used, table.headers.get("symbol", "")], log)

    if {"years", "days"} & own.keys():
        rows = rows.with_columns(expiry_date=pl.lit(None, pl.Date))
    if rows["month_only"].any():
        log.warn("The expiries are months without a day, so each is taken as its third Friday.")
    _check(rows, table, pl.col("expiry_date").is_not_null() | (pl.col("span").fill_nan(None) >= 0), log)
    texts = table.cells.select(LINE).with_columns(**{meaning: labels[name] for meaning, name in extras.items()})
    rows = rows.with_columns(parse_amounts(texts, log).drop("quantity", "strike"))
    if "side" in extras:
        rows = with_sides(rows.with_columns(texts["side"]), extras["side"].removeprefix(LABEL), log)
    return rows


def read_strictly(
    grids: Sequence[Grid], chosen: Chosen, date: dt.date | None, dayfirst: bool | None, log: ReadingLog
) -> pl.DataFrame:
    """Return a position for every row, with its `expiry` in years. One that cannot be read or has expired is an error.

    Only the terms, the quantity and the style are read. Other columns that could matter get a warning.
    """
    table = _find(grids, chosen, log)
    _warn_of_unused(table, [], log)
    rows = with_expiry(_positions(table, dayfirst, log), date, None, table.headers, log)
    _check(rows, table, pl.col("expiry").is_finite() & (pl.col("expiry") >= 0), log)
    return rows


def _find(grids: Sequence[Grid], chosen: Chosen, log: ReadingLog) -> Table:
    """Return the table without its rows of units and totals."""
    table = find_table(grids, _Books(), chosen, log)
    if log.dropped:
        raise log.error("one of its sheets has other columns than the book. Give them the same names, or remove it.")
    table = without_units(table, EXPIRY, log, numbers=("strike", "quantity"))
    if "quantity" in table.cells.columns:
        table.cells = table.cells.with_columns(with_leading_sign(table.cells["quantity"]))
    count = len(table.cells)
    table = without_totals(table, _CONTRACT, "quantity", log)
    if count > len(table.cells):
        log.dropped["total"] += count - len(table.cells)
    return table


def _positions(table: Table, dayfirst: bool | None, log: ReadingLog) -> pl.DataFrame:
    """Return the table's rows parsed as options, followed by the labels. The quantity is 1 if no column gives it."""
    rows = parse_values(table, dayfirst, log).rows
    if rows.is_empty():
        raise log.error("it has a header but no positions. Add a row for each option.")
    if "quantity" not in table.cells.columns:
        rows = rows.with_columns(quantity=1.0)
    header = normalise(table.headers.get("underlying", ""))
    if header in ("contract", "symbol") and rows["underlying"].str.contains(r"^[A-Z]+[ -]?\d+$").all():
        rows = rows.with_columns(underlying=pl.lit(None, pl.String))  # these are the user's own ids, such as LEG1
    is_listed = pl.col("vendor").is_not_null()
    return rows.with_columns(kind=pl.lit(OPTION), is_listed=is_listed, adjusted=False, **_labels(table))


def _warn_of_unused(table: Table, used: Collection[str], log: ReadingLog) -> None:
    """Warn of the columns that are kept as text although they could change a position's value."""
    spare = {name.removeprefix(LABEL): cells.drop_nulls() for name, cells in _labels(table).items()}
    table.spare = {
        name: cells.unique(maintain_order=True).head(50).to_list() for name, cells in spare.items() if name not in used
    }
    warn_of_spare(table, _CAUTIONS + [_NO_QUANTITY] * ("quantity" not in table.headers), log)


def _check(rows: pl.DataFrame, table: Table, has_expiry: pl.Expr, log: ReadingLog) -> None:
    """Raise for the first row whose terms, quantity or style cannot be used."""
    checks = {
        "strike": (pl.col("strike").is_finite() & (pl.col("strike") >= 0), "a number, zero or more"),
        "expiry": (has_expiry, "years, a tenor or a date, not past"),
        "type": (pl.col("call").is_not_null(), "call or put"),
        "quantity": (pl.col("quantity").is_finite(), "a number"),
        "style": (is_american(pl.col("style")).is_not_null() | pl.col("style").is_null(), "american or european"),
    }
    for name, (good, wanted) in checks.items():
        if len(bad := rows.with_row_index("row").filter(~good.fill_null(False))):
            column = next((x for x in (EXPIRY if name == "expiry" else [name]) if x in table.cells.columns), None)
            cell = column and table.cells[column][bad["row"][0]]
            absent = "not usable" if column is None else "missing"
            shown = absent if cell is None else repr(cell)
            raise log.error(f"on line {bad[LINE][0]} the {name} is {shown}. It must be {wanted}.")


def _labels(table: Table) -> dict[str, pl.Series]:
    """Return the columns that are not terms, each named `LABEL` followed by the file's name for it."""
    labels: dict[str, pl.Series] = {}
    for column in sorted(name for name in table.cells.columns if name.startswith(LABEL)):
        name = LABEL + table.headers[column]
        while name in labels:
            name += "_"
        labels[name] = table.cells[column]
    return labels
