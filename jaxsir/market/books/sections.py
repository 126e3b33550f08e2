"""Find the tables of positions among the sections of a broker's export."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence

import polars as pl

from jaxsir.market.books.vocabulary import EXPIRY, choose_columns, meaning_of
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.numbers import NUMBER

LABEL = "label "
"""The prefix of the columns that keep the file's own text, each followed by the file's name for it."""

_TERMS = ("quantity", "strike", *EXPIRY, "type", "is_call", "is_put", "style", "american", "multiplier")
_OTHER_NAMES = re.compile(r"date|time|amount|balance|account\w*|plopen|plday|plytd|total|fieldname|fieldvalue")
_OF_TRADES = re.compile(
    r"exectime|timeplaced|poseffect|ordertype|tif|rundate|transcode|tprice|ibcommission|iborderid|feescomm|"
    r"activitydate|transactiontype|transactiondate|transactionid|netcash|proceeds|paydate|transfercompany|filledqty"
)
_MAYBE_OF_TRADES = {"tradeid", "action", "buysell", "datetime", "tradedate", "date"}
_OF_PAYMENTS = {"amount", "commissions", "netamount"}
_OTHER_HEADING = r"(?i)profits and losses|(order|trade|transaction) history|closed positions|(working|filled) orders"
_OPEN_POSITIONS = r"(?i)((long|short) )?open positions|offene positionen|positions ouvertes|posiciones abiertas|post"


@dataclasses.dataclass
class PositionTable:
    """A table of positions."""

    cells: pl.DataFrame
    """A column of text for each meaning found, the labels, and for each row its `LINE`, its `first` cell, how many
    cells are `filled`, and whether it `overflows` the header."""
    headers: dict[str, str]
    """The file's own name for each meaning."""
    names: set[str]
    """The normalised names of all its columns."""


@dataclasses.dataclass
class Sections:
    """The sections of an export: its tables of positions, and what is known of the rest."""

    positions: list[PositionTable] = dataclasses.field(default_factory=list)
    texts: list[str] = dataclasses.field(default_factory=list)
    """The titles, headings and footers, among which the date of the positions may be."""
    other_rows: int = 0
    """How many rows belong to other sections."""
    trade_column: str | None = None
    """The name of a column that shows one of the other sections to list trades, orders or payments."""


def find_sections(grids: Sequence[Grid], chosen: Mapping[str, str]) -> Sections:
    """Cut each sheet at its header rows, and keep the sections that list holdings with their quantities."""
    found = Sections()
    maybe_trades: list[PositionTable] = []
    for grid in grids:
        cells = grid.whole()
        starts = _header_rows(cells, chosen)
        found.texts += _texts(cells, starts[0] if starts else len(cells))
        found.other_rows += 0 if starts else len(cells)
        for start, end in itertools.pairwise([*starts, len(cells)]):
            header = {name: text for name, text in cells.drop(LINE).row(start, named=True).items() if text}
            above = [text for text in cells.row(start - 1)[1:] if text] if start else []
            body, names = cells[start + 1 : end], set(map(normalise, header.values()))
            trade_column = _trade_column(list(header.values()))
            if trade_column and not body.is_empty():
                found.trade_column = trade_column
            is_other = len(above) == 1 and len(starts) > 1 and re.search(_OTHER_HEADING, above[0])
            section = None if trade_column or is_other else _section(body, header, names, chosen)
            if section is not None:
                (maybe_trades if names & _MAYBE_OF_TRADES else found.positions).append(section)
            found.other_rows += len(body) - (0 if section is None else len(section.cells))
    if found.positions:
        found.other_rows += sum([len(section.cells) for section in maybe_trades])
    found.positions = found.positions or maybe_trades
    return found


def _trade_column(header: list[str]) -> str | None:
    """Return a name that marks a header as that of trades, orders or payments. Those have no market value."""
    names = {normalise(name): name for name in header}
    if names.keys() & {"positionvalue", "marketvalue", "currentvalue", "markvalue"}:
        return None
    has_payments = names.keys() & _MAYBE_OF_TRADES and names.keys() & {"quantity", "qty"}
    marks = (x for x in names if _OF_TRADES.fullmatch(x) or (has_payments and x in _OF_PAYMENTS))
    return names.get(next(marks, "?"))


def _header_rows(cells: pl.DataFrame, chosen: Mapping[str, str]) -> list[int]:
    """Return the places of the rows that have no number, and two or more names of columns."""
    without_numbers = cells.drop(LINE).with_row_index("row")
    for name in without_numbers.columns[1:]:
        without_numbers = without_numbers.filter(~pl.col(name).str.contains(NUMBER).fill_null(False))
    chosen_names = {normalise(str(name)) for name in chosen.values()}
    starts: list[int] = []
    for row, *texts in without_numbers.iter_rows():
        names = {text for text in texts if text and len(text) < 60}
        meanings = [known[0] for name in names if (known := meaning_of(name))]
        others = [name for name in map(normalise, names) if name in chosen_names or _OTHER_NAMES.fullmatch(name)]
        # A row of units, or a position that lacks its numbers, may say "contracts", "date" or "call".
        is_distinct = {"symbol", "description", "strike"}.intersection(meanings) or chosen_names.intersection(others)
        is_header = len(meanings) + len(others) >= 2 and (not starts or len(others) > 1 or is_distinct)
        if is_header or any(text and text.lower() == "header" for text in texts[:2]):
            starts.append(row)
    return starts


def _texts(cells: pl.DataFrame, first_header: int) -> list[str]:
    """Return the rows that may state a date: those above the first header, and short ones near the top and the end."""
    rows = [*cells.head(60).drop(LINE).rows(), *cells[60:].tail(20).drop(LINE).rows()]
    filled = [[text for text in row if text] for row in rows]
    return [
        ", ".join(row) for i, row in enumerate(filled) if i < first_header or len(row) <= 2 or row[0] == "Statement"
    ]


def _section(
    body: pl.DataFrame, header: dict[str, str], names: set[str], chosen: Mapping[str, str]
) -> PositionTable | None:
    """Return the rows below a header as a table of positions, or None if they are something else.

    `header` maps the columns of `body` to the file's names, and `names` holds those names normalised.
    """
    body, header = _without_record_codes(body, header)
    columns = choose_columns(body, header, chosen)
    has_identity = columns.keys() & {"symbol", "description", "underlying", "strike"}
    if body.is_empty() or "quantity" not in columns or not has_identity:
        return None
    used = {column for meaning, column in columns.items() if meaning in _TERMS}
    labels: dict[str, pl.Expr] = {}
    for column, name in header.items():
        while LABEL + name in labels:
            name += "_"
        if column not in used:
            labels[LABEL + name] = pl.col(column)
    everything, beyond = pl.exclude(LINE), str(max(map(int, header)) + 1)
    cells = body.select(
        LINE,
        first=pl.coalesce(everything),
        overflows=pl.col(beyond).is_not_null() if beyond in body.columns else False,
        filled=pl.sum_horizontal(everything.is_not_null()),
        **{meaning: pl.col(column) for meaning, column in columns.items()},
        **labels,
    )
    return PositionTable(cells, {meaning: header[column] for meaning, column in columns.items()}, names)


def _without_record_codes(body: pl.DataFrame, header: dict[str, str]) -> tuple[pl.DataFrame, dict[str, str]]:
    """Return the rows and header of the open positions, without the two codes that Interactive Brokers puts first.

    One code names the section, and the other says Header, Data or Total. Other files are returned as they are.
    """
    leading = dict(list(header.items())[:2])
    kinds = [column for column, text in leading.items() if text.lower() == "header"]
    if len(kinds) != 1 or len(leading) < 2:
        return body, header
    column = next(column for column in leading if column != kinds[0])
    title = leading[column]
    if not re.fullmatch(_OPEN_POSITIONS, title):
        return body.clear(), header
    is_position = (pl.col(column).str.to_lowercase() == title.lower()) & (pl.col(kinds[0]).str.to_lowercase() == "data")
    return body.filter(is_position), {name: text for name, text in header.items() if name not in leading}
