"""Reads the options of a book on one underlying, per share, as `jaxsir price` values them under one model."""

import datetime as dt
from typing import NamedTuple

import polars as pl

from jaxsir.market.books.conventions import with_conventions
from jaxsir.market.books.exports import is_export
from jaxsir.market.books.kinds import OPTION, OTHER
from jaxsir.market.books.plain import read_strictly
from jaxsir.market.books.reader import EXPIRED, as_book, labels_of, read_positions
from jaxsir.market.books.sections import Sections, find_sections
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.log import ReadingLog, describe
from jaxsir.market.tables.sources import read_grids, source_name


class BookOptions(NamedTuple):
    """The options of a book on one underlying, with the log of their reading."""

    terms: pl.DataFrame
    """Each option has a strike, an expiry in years, call, quantity, and american, which is null if unknown."""
    labels: dict[str, pl.Series]
    """The other columns, such as an id, as text under their own names."""
    log: ReadingLog
    states_styles: bool
    """Whether the file has a column that gives the exercise style."""


def read_options(source: object, date: dt.date | None, settings: ReaderSettings) -> BookOptions:
    """Return a book's options. A table of nothing but options keeps every row, and several underlyings are an error."""
    log, grids = ReadingLog(source_name(source)), read_grids(source)
    sections = find_sections(grids, settings.columns.names)
    has_lots = any("level" in section.headers for section in sections.positions)
    if is_export(sections) and (has_lots or sections.trade_column):
        rows = _of_export(grids, sections, date, settings, log)
    else:
        try:
            rows = with_conventions(read_strictly(grids, settings.columns, date, settings.dayfirst, log), log)
        except ValueError:
            if not is_export(sections):
                raise
            log = ReadingLog(log.source)
            rows = _of_export(grids, sections, date, settings, log)
            is_bare = not any(section.headers.keys() & {"asset", "mark", "value"} for section in sections.positions)
            if is_bare and log.dropped.keys() & {EXPIRED, OTHER}:
                raise  # it is the user's own table after all, in which such a row is a mistake
    if len(names := distinct(rows, "underlying")) > 1:
        listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        raise log.error(
            f"it holds options on {len(names)} underlyings ({listed}), and one model cannot price them all. "
            "Use `jaxsir risk` with a market for each, or keep the rows of one."
        )
    if rows.select((pl.col("american") & pl.col("style").is_null()).any()).item():
        log.note(f"By their symbols, the options on {names[0]} are American.")
    if 0 < (blank := rows["american"].null_count()) < len(rows):
        log.warn(f"{blank} of its options have no style, and are taken as European.")
    terms = rows.select("strike", "expiry", "call", "quantity", "american")
    return BookOptions(terms, labels_of(rows), log, rows["style"].count() > 0)


def _of_export(
    grids: list[Grid], sections: Sections, date: dt.date | None, settings: ReaderSettings, log: ReadingLog
) -> pl.DataFrame:
    """Return the options of a broker's export with their `expiry` in years, and report the rows that are left out."""
    chosen = {
        meaning: name for meaning, name in settings.columns.names.items() if meaning not in settings.columns.optional
    }
    rows, date = read_positions(grids, sections, date, chosen, settings.dayfirst, log)
    if log.dropped:
        log.note(f"Rows left out: {describe(log.dropped)}.")
    rows = log.drop(rows, pl.col("kind") != OPTION, "stock")
    if rows.is_empty():
        raise log.error("it holds stock but no options. Use `jaxsir risk` to value it.")
    if count := log.dropped.get("stock"):
        log.warn(f"{count:,} of its positions are stock, and are left out. `jaxsir risk` includes them.")
    log.note("`value` is the price per share times the quantity, without the multiplier of the contracts.")
    return rows.with_columns(expiry=as_book(rows, date, log)._years_from(date))
