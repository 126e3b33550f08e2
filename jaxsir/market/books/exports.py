"""Reads the positions in a broker's export, or in any table that mixes options with other rows."""

import datetime as dt
import re

import polars as pl

from jaxsir.market.books import thinkorswim
from jaxsir.market.books.amounts import parse_amounts, with_sides
from jaxsir.market.books.as_of import date_in_column
from jaxsir.market.books.descriptions import parse_terms
from jaxsir.market.books.kinds import OPTION, only_positions
from jaxsir.market.books.sections import PositionTable, Sections
from jaxsir.market.books.tickers import ticker_in
from jaxsir.market.books.vocabulary import EXPIRY, MEANINGS
from jaxsir.market.chains.parsing import parse_values
from jaxsir.market.chains.style import is_american
from jaxsir.market.chains.symbols import parse_types
from jaxsir.market.tables.cells import distinct, lookup, mostly_dates
from jaxsir.market.tables.dates import UnknownOrderError, readings
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.numbers import blank_missing
from jaxsir.market.tables.table import SHEET, Table

_NAMING = ("symbol", "other_symbol", "description")


def is_export(sections: Sections) -> bool:
    """Return whether the positions need more than a plain table of strikes, expiries and types can hold."""
    for section in sections.positions:
        if _has_units(section) and not _is_of_a_broker(section):
            return False  # only the reader of plain tables applies units
        cells, meanings = section.cells, section.headers.keys()
        naming = [cells[name].drop_nulls().head(500) for name in _NAMING if name in meanings]
        if any(parse_terms(column, None)["expiry_date"].count() for column in naming):
            return True
        if naming and not meanings & {"strike", *EXPIRY}:
            return True
        # A plain table may say Equity on every row, as the asset class of its options.
        if "asset" in meanings:
            has_no_strike = pl.col("strike").fill_null("0").is_in(["0", "-", "--"]) if "strike" in meanings else True
            is_stock = pl.col("asset").str.contains(r"(?i)^(stock|stk|equity|shares?|etf)$") & has_no_strike
            if "american" in meanings or cells.select(is_stock.any()).item():
                return True
        if _is_of_a_broker(section) or thinkorswim.is_nested(section):
            return True
    return False


def _has_units(section: PositionTable) -> bool:
    """Return whether a table with a column of strikes starts with a row of units."""
    first = section.cells.row(0, named=True)
    amounts = (first.get("strike") or "") + (first["quantity"] or "")
    is_unnamed = "strike" in first and first.get("symbol") is None
    return is_unnamed and re.search(r"[A-Za-z$#]", amounts) is not None and re.search(r"\d", amounts) is None


def is_tastytrade(section: PositionTable) -> bool:
    """Return whether a table has the columns of tastytrade, whose marks may be per contract."""
    return {"symbol", "type", "callput", "strikeprice"} <= section.names or {"netliq", "dte"} <= section.names


def _is_of_a_broker(section: PositionTable) -> bool:
    """Return whether a table's options are listed ones even where they have no symbol."""
    has_codes = "asset" in section.headers and section.cells["asset"].is_in(["OPT", "STK"]).any()
    return "optioncode" in section.names or has_codes or (is_tastytrade(section) and "asset" in section.headers)


def read_export(
    sections: Sections, date: dt.date | None, dayfirst: bool | None, log: ReadingLog
) -> tuple[pl.DataFrame, dt.date | None]:
    """Return the positions in the columns that `with_conventions` takes, and the date that a column gives for them."""
    headers = {meaning: name for section in sections.positions for meaning, name in section.headers.items()}
    cells = pl.concat(map(_cells, sections.positions), how="diagonal")
    absent = [name for name in (*MEANINGS, "other_symbol") if name not in cells.columns]
    cells = cells.with_columns(**dict.fromkeys(absent, pl.lit(None, pl.String)))
    cells = cells.with_columns(blank_missing(cells[name]) for name in headers if name not in ("symbol", "underlying"))
    if sections.other_rows:
        log.dropped["outside the tables of positions"] += sections.other_rows

    rows = cells.with_columns(
        *parse_amounts(cells.drop(absent), log),
        quantity_text="quantity",
        call=_calls(cells),
    )
    rows = only_positions(_with_named_terms(rows, dayfirst), log)
    if date and rows["date"].drop_nulls().n_unique() > 1:
        rows = log.drop(rows, ~lookup(rows["date"], lambda x: date in readings(x), pl.Boolean), "held on another day")
    stated_date = None if date else date_in_column(rows["date"], dayfirst, log)
    rows = _with_terms_in_columns(rows, headers, dayfirst, log)
    _check(rows, log)
    if "side" in headers:
        rows = with_sides(rows, headers["side"], log)
    if len(currencies := distinct(rows, "currency")) > 1:
        log.warn(f"Its positions are in {', '.join(currencies[:5])}. Values are not converted to one currency.")
    return rows, stated_date


def _cells(section: PositionTable) -> pl.DataFrame:
    """Return a section's cells with the columns is_heading, is_listed and asset_header, and any nesting undone."""
    cells = section.cells.with_columns(
        is_heading=(pl.int_range(pl.len()) == 0) & _has_units(section),
        is_listed=_is_of_a_broker(section),
        asset_header=pl.lit(normalise(section.headers.get("asset", ""))),
    )
    return thinkorswim.flattened(cells) if thinkorswim.is_nested(section) else cells


def _calls(cells: pl.DataFrame) -> pl.Series:
    """Return true for a call, false for a put and null for neither, from the columns type, is_call and is_put."""
    flags = parse_types(cells["is_call"], True).fill_null(parse_types(cells["is_put"], False))
    return parse_types(cells["type"]).fill_null(flags)


def _with_named_terms(rows: pl.DataFrame, dayfirst: bool | None) -> pl.DataFrame:
    """Return the rows with their `ticker`, and the terms from the first symbol or description that gives them.

    The strike and type found there go into `named_strike` and `named_call`, so that columns can be compared with them.
    """
    terms = parse_terms(rows["symbol"], dayfirst)
    for name in _NAMING[1:]:
        is_known = terms["expiry_date"].is_not_null()
        more = parse_terms(rows[name].set(is_known, None), dayfirst)
        terms = pl.DataFrame([old.fill_null(more[old.name]) for old in terms])
    is_option = terms["expiry_date"].is_not_null()
    names = [
        rows[name].set(rows[name].str.len_chars().fill_null(0) > 40, None) for name in ("underlying", *_NAMING[:2])
    ]
    # A cell with many digits is the option's own symbol, and it would be slow to look at each of those.
    names = [column.set(column.str.contains(r"\d\d\d").fill_null(False) & is_option, None) for column in names]
    underlying, *symbols = (lookup(blank_missing(column), ticker_in, pl.String) for column in names)
    stated_shares = pl.col("description").str.extract(r"(?i)\((\d+) SHS?\)").cast(pl.Float64)
    return rows.with_columns(
        terms["expiry_date"],
        terms["vendor"],
        expiry_text=pl.coalesce("expiry_date", "expiry"),
        ticker=pl.when(is_option).then(pl.coalesce(underlying, *symbols)).otherwise(pl.coalesce(*symbols, underlying)),
        symbol_is_ticker=pl.coalesce(*symbols).is_not_null(),
        root=pl.coalesce(terms["root"], pl.col("root").str.to_uppercase()),
        named_strike=terms["strike"],
        named_call=terms["call"],
        multiplier=pl.coalesce("multiplier", terms["shares"], stated_shares),
        adjusted=terms["adjusted"].fill_null(False),
        morning=parse_types(rows["am_settled"], True).fill_null(terms["morning"]),
        is_listed=pl.col("is_listed") | is_option,
    )


def _with_terms_in_columns(
    rows: pl.DataFrame, headers: dict[str, str], dayfirst: bool | None, log: ReadingLog
) -> pl.DataFrame:
    """Return the rows with the options' terms completed from their columns, and the terms of stock cleared.

    A symbol decides the expiry, since a column may give only its month, as in JUN 30.
    """
    is_option = pl.col("kind") == OPTION
    _compare_with_symbols(rows, log)
    rows = rows.with_row_index("row").with_columns(span=pl.lit(None, pl.Float64))
    if len(undated := rows.filter(is_option, pl.col("expiry_date").is_null())):
        texts = undated["expiry_text"].str.replace(r"\s*[(\[].*", "")
        meaning = "expiry_date" if mostly_dates(texts) else "expiry"
        columns = undated.select(LINE, "years", "days", "time", pl.lit(0).alias(SHEET), texts.alias(meaning))
        columns = columns.select(column for column in columns if column.count())
        names = headers | {meaning: headers.get("expiry_date") or headers.get("expiry", "")}
        table = Table(columns, {x: names[x] for x in columns.columns if x in names})
        try:
            found = parse_values(table, dayfirst, log).rows
        except UnknownOrderError:
            if not undated["is_listed"].all():
                raise
            found = parse_values(table, False, log).rows
            log.warn(
                "Its dates are read with the month first, as US brokers write them. "
                "If that is wrong, pass --dayfirst (dayfirst=True)."
            )
        rows = rows.update(found.select("expiry_date", "span").with_columns(undated["row"]), on="row")
    in_thousandths = pl.col("strike") == 1000 * pl.col("named_strike")
    strike = pl.when(pl.col("strike").fill_nan(0) > 0, ~in_thousandths.fill_null(False)).then("strike")
    style = pl.coalesce("style", pl.when(parse_types(rows["american"], True)).then(pl.lit("american")))
    style = pl.coalesce(style, pl.when(pl.col("american").is_not_null()).then(pl.lit("european")))
    own_name = pl.when(~is_option).then(pl.coalesce("symbol", "underlying"))
    return rows.with_columns(
        underlying=pl.coalesce("ticker", own_name, "underlying"),
        root=pl.when(is_option).then("root"),
        strike=pl.when(is_option).then(pl.coalesce(strike, "named_strike", "strike")),
        call=pl.when(is_option).then(pl.coalesce("call", "named_call")),
        style=pl.when(is_option).then(style),
    )


def _compare_with_symbols(rows: pl.DataFrame, log: ReadingLog) -> None:
    """Warn where a column contradicts the symbol. A symbol may round its strike, or be dated to a Saturday."""
    strike, named = pl.col("strike").fill_nan(None), pl.col("named_strike")
    month_first = lookup(rows["expiry_text"], lambda text: readings(text)[0], pl.Date)
    day_first = lookup(rows["expiry_text"], lambda text: readings(text)[1], pl.Date)
    gaps = [(dates - rows["expiry_date"]).dt.total_days() for dates in (month_first, day_first)]
    differences = [
        ("strike", ((strike - named).abs() >= 1) & (strike > 0) & (strike != 1000 * named), "column"),
        ("type", pl.col("call") != pl.col("named_call"), "column"),
        ("expiry", pl.min_horizontal(gap.abs() for gap in gaps) > 1, "symbol"),
    ]
    for name, differs, used in differences:
        if len(odd := rows.filter(differs)):
            log.warn(
                f"The {name} of {len(odd):,} options is not that of their symbols, as on line {odd[LINE][0]}. "
                f"The {used} is used."
            )


def _check(rows: pl.DataFrame, log: ReadingLog) -> None:
    """Raise for the first position whose terms, quantity or style cannot be read."""
    is_option = pl.col("kind") == OPTION
    has_expiry = pl.col("expiry_date").is_not_null() | (pl.col("span").fill_nan(None) >= 0)
    needs = {
        "strike": pl.col("strike").fill_nan(None) >= 0,
        "expiry": has_expiry,
        "type": pl.col("call").is_not_null(),
        "underlying": pl.coalesce("underlying", "root").is_not_null() | ~pl.col("is_listed"),
    }
    for name, is_there in needs.items():
        if len(bad := rows.filter(is_option, ~is_there.fill_null(False))):
            text = bad.select(pl.coalesce("symbol", "description", "first")).item(0, 0)
            lacking = "terms" if bad["strike"][0] is None and bad["call"][0] is None else name
            raise log.error(
                f"line {bad[LINE][0]} looks like an option ({text[:60]!r}), but its {lacking} cannot be read. "
                "Write its symbol as in ABC300621C100, or give it the columns underlying, strike, expiry and type."
            )
    if len(bad := rows.filter(~pl.col("quantity").is_finite().fill_null(False))):
        shown = repr(cell) if (cell := bad["quantity_text"][0]) else "missing"
        raise log.error(f"on line {bad[LINE][0]} the quantity is {shown}. It must be a number.")
    if len(bad := rows.filter(pl.col("style").is_not_null(), is_american(pl.col("style")).is_null())):
        raise log.error(f"on line {bad[LINE][0]} the style is {bad['style'][0]!r}. It must be american or european.")
