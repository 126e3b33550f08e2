"""Defines `read_book`, which reads positions from a broker's export or a plain table."""

import datetime as dt
import math
import numbers
from collections.abc import Mapping, Sequence

import polars as pl

from jaxsir.core.files import Source
from jaxsir.market.books.amounts import with_marks
from jaxsir.market.books.as_of import date_in_titles
from jaxsir.market.books.book import Book
from jaxsir.market.books.conventions import with_conventions, with_multipliers, with_styles
from jaxsir.market.books.exports import is_export, is_tastytrade, read_export
from jaxsir.market.books.plain import read_plain
from jaxsir.market.books.sections import LABEL, Sections, find_sections
from jaxsir.market.books.vocabulary import MEANINGS
from jaxsir.market.chains.style import as_style
from jaxsir.market.tables.dates import as_date
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.log import ReadingLog, describe
from jaxsir.market.tables.sources import read_grids, source_name

EXPIRED = "expired"
_COLUMNS = ("underlying", "kind", "strike", "expiry_date", "call", "american", "quantity", "multiplier")


def read_book(
    source: Source,
    *,
    date: dt.date | str | None = None,
    multiplier: float | None = None,
    exercise: str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> Book:
    """Read positions in options and stock. Every keyword is optional and overrides the file.

    The source is an export of Fidelity, Schwab, thinkorswim, Interactive Brokers or tastytrade, or a plain table with
    the columns symbol and quantity, or strike, expiry, type and quantity. Every row is a position, or is counted in
    `dropped` with its reason. A row that looks like an option but cannot be read is an error.

    Args:
        source: a path, or a pandas or polars frame. docs/files.md lists the formats and layouts.
        date: the day of the positions. Options that expired before it are dropped.
        multiplier: the shares per contract of every option. By default it is the file's, else 100 for an option with
            a US symbol, else 1.
        exercise: "american" or "european", for every option. By default it is the file's, else that of the symbol,
            else European.
        columns: the file's name for each meaning that is not recognised, as in {"quantity": "Anzahl"}.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.

    Returns:
        A `Book`, whose `.notes`, `.warnings` and `.dropped` say what was inferred, assumed and left out.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> rows = pl.DataFrame({"Symbol": ["SPY 06/21/2030 500.00 P", "SPXW300621C05000000"], "Qty": [3, -1]})
        >>> print(js.read_book(rows).table.select("underlying", "strike", "american", "quantity").rows())
        [('SPY', 500.0, True, 3.0), ('SPX', 5000.0, False, -1.0)]
    """
    if multiplier is not None and not (isinstance(multiplier, numbers.Real) and 0 < multiplier < math.inf):
        raise ValueError(f"multiplier is {multiplier!r}: it must be a number above zero, such as 100.")
    chosen, american = dict(columns or {}), as_style(exercise)
    for meaning in chosen.keys() - set(MEANINGS):
        raise ValueError(f"{meaning!r} is no meaning of a column. Choose from: {', '.join(MEANINGS)}.")
    day = None if date is None else as_date(date, "date")
    log, grids = ReadingLog(source_name(source)), read_grids(source)
    sections = find_sections(grids, chosen)
    rows, day = read_positions(grids, sections, day, chosen, dayfirst, log)
    rows = with_multipliers(with_styles(rows, american, log), multiplier and float(multiplier), log)
    book = as_book(with_marks(rows, any(map(is_tastytrade, sections.positions))), day, log)
    log.emit()
    return book


def read_positions(
    grids: Sequence[Grid],
    sections: Sections,
    date: dt.date | None,
    chosen: Mapping[str, str],
    dayfirst: bool | None,
    log: ReadingLog,
) -> tuple[pl.DataFrame, dt.date | None]:
    """Return the open positions in the columns that `with_conventions` gives, and their date if it is known."""
    if sections.trade_column and not sections.positions:
        raise log.error(
            f"by its column {sections.trade_column!r}, it lists trades or orders and no positions. "
            "Export the positions of the account instead. If these are positions, remove that column."
        )
    date = date or date_in_titles(sections.texts, dayfirst, log)
    if is_export(sections):
        for meaning in chosen.keys() - {meaning for section in sections.positions for meaning in section.headers}:
            raise log.error(f"there is no column {chosen[meaning]!r} to use as {meaning}. Check its spelling.")
        rows, in_column = read_export(sections, date, dayfirst, log)
        date = date or in_column
    else:
        rows = log.drop(read_plain(grids, chosen, dayfirst, log), pl.col("quantity") == 0, "quantity of 0")
    rows = log.drop(rows, pl.col("expiry_date") < pl.lit(date, pl.Date), EXPIRED)
    if count := log.dropped.get(EXPIRED):
        log.warn(f"{count:,} of its options expired before {date}, and are left out.")
    if rows.is_empty():
        why = f" Dropped: {describe(log.dropped)}." if log.dropped else ""
        raise log.error(f"it holds no open position in an option or a stock.{why} Use a file that lists some.")
    return with_conventions(rows, log), date


def as_book(rows: pl.DataFrame, date: dt.date | None, log: ReadingLog) -> Book:
    """Return the `Book` of complete positions. A label that has the name of a column gets the prefix `book_`."""
    table = rows.select(_COLUMNS)
    for name, cells in labels_of(rows).items():
        if name not in ("underlying", "kind", "multiplier"):
            while name in table.columns:
                name = f"book_{name}"
            table = table.hstack([cells.alias(name)])
    details = rows.select(
        LINE,
        years=pl.when(pl.col("expiry_date").is_null()).then("span"),
        morning="morning",
        mark="mark",
        mark_value="value",
        spot="spot",
    )
    return Book(
        table=table.rechunk(),
        date=date,
        dropped=dict(log.dropped),
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        source=log.source,
        _details=details.rechunk(),
    )


def labels_of(rows: pl.DataFrame) -> dict[str, pl.Series]:
    """Return the file's other columns as text, under their own names."""
    return {column.name.removeprefix(LABEL): column for column in rows if column.name.startswith(LABEL)}
