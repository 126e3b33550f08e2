"""From a table of text to typed columns: strikes, types, prices, dates and times to expiry."""

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from jaxsir.market.dates import DAYS_PER_YEAR, parse_dates, parse_tenor, readings
from jaxsir.market.expiries import unit_remedy
from jaxsir.market.grid import LINE
from jaxsir.market.layout import Table
from jaxsir.market.log import Log
from jaxsir.market.numbers import as_decimal_vols, blank_missing, parse_numbers
from jaxsir.market.symbols import parse_symbols, parse_types
from jaxsir.market.titles import section_date, title_stamp, trading_date

_NUMBERS = [
    "strike",
    "moneyness",
    "bid",
    "ask",
    "price",
    "last",
    "settle",
    "implied_vol",
    "bid_vol",
    "ask_vol",
    "volume",
]
_NUMBERS += ["spot", "spot_bid", "spot_ask", "index", "forward", "discount", "quantity", "early_exercise"]
_SPANS = ("years", "days", "time")


@dataclasses.dataclass
class Values:
    rows: pl.DataFrame
    """Every numeric meaning (null if missing, NaN if unreadable), and line, call, root, date, expiry_date and
    span: the years to expiry where the file gives those."""
    guessed_unit: str | None
    """The unit that bare numbers in the expiry column were taken to have."""
    last_trade: dt.date | None


def parse_values(table: Table, dayfirst: bool | None, log: Log) -> Values:
    cells = table.cells
    absent = pl.Series([None] * len(cells), dtype=pl.String)

    def text(meaning: str) -> pl.Series:
        return blank_missing(cells[meaning]) if meaning in cells.columns else absent

    symbols = parse_symbols(text("symbol"))
    if "expiry_date" in cells.columns and (text("expiry_date").is_not_null().any() or "expiry" not in cells.columns):
        renamed = (
            {"expiry": "time"}
            if "expiry" in cells.columns and "time" not in cells.columns and not mostly_dates(cells["expiry"])
            else {}
        )
        table.headers |= {"time": table.headers["expiry"]} if renamed else {"expiry": table.headers["expiry_date"]}
        cells = cells.rename(renamed).with_columns(expiry="expiry_date")
    spans = {name: cells[name] for name in _SPANS if name in cells.columns}
    expiries = text("expiry")
    if "expiry" in cells.columns and not mostly_dates(expiries):
        spans, expiries = {"expiry": cells["expiry"], **spans}, absent
    tenors = {name: lookup(column, parse_tenor, pl.Float64) for name, column in spans.items()}
    numeric = {name: cells[name] for name in _NUMBERS if name in cells.columns}
    numeric |= {name: column.set(tenors[name].is_not_null(), None) for name, column in spans.items()}
    numbers = parse_numbers(numeric, log)
    if "implied_vol" in numbers and not numbers.keys() & {"bid", "price", "last", "settle"}:
        numbers["implied_vol"] = as_decimal_vols(numbers["implied_vol"], "%" in table.headers["implied_vol"], log)

    span, guessed, unit = absent.cast(pl.Float64), None, None
    if name := next((name for name in ("years", "days", "expiry", "time") if name in spans), None):
        unit = name if name in ("years", "days") else (guessed := _unit(numbers[name], table.headers[name], log))
        span = tenors[name].fill_null(numbers[name] / (DAYS_PER_YEAR if unit == "days" else 1.0))

    stamp = None if "date" in cells.columns else title_stamp(table.titles)
    known = pl.DataFrame({"text": expiries, "date": symbols["expiry_date"]}).drop_nulls().unique().iter_rows()
    trades = text("last_trade").str.replace(r"[ T]\d\d?:\d\d.*", "") if "date" not in cells.columns else absent
    texts = pl.concat([expiries, text("date"), trades, pl.Series([stamp], dtype=pl.String)]).drop_nulls()
    dates = parse_dates(texts.unique(maintain_order=True), dayfirst, log, known)
    stamped = trading_date(day, stamp, log) if stamp and (day := dates[stamp]) else section_date(table.titles, log)

    call = parse_types(text("type")).fill_null(parse_types(text("is_call"), True))
    call = call.fill_null(parse_types(text("is_put"), False))
    # Which half of a table holds the calls is a guess, and a symbol knows better.
    call = symbols["call"].fill_null(call) if "side" in cells.columns else call.fill_null(symbols["call"])
    moment = text("date").cast(pl.Float64, strict=False)
    rows = pl.DataFrame({name: numbers.get(name, absent.cast(pl.Float64)) for name in _NUMBERS}).with_columns(
        cells[LINE],
        strike=pl.col("strike").fill_null(symbols["strike"]),
        call=call,
        root=text("root").str.to_uppercase().fill_null(symbols["root"]),
        underlying=text("underlying").str.to_uppercase().fill_null(_tickers(text("symbol"))),
        date=lookup(text("date"), dates.get, pl.Date).fill_null(pl.Series([stamped], dtype=pl.Date)),
        moment=moment / (1 + 999 * (moment > 1e11).cast(pl.Float64)),
        expiry_date=lookup(expiries, dates.get, pl.Date).fill_null(symbols["expiry_date"]),
        span=span,
        style=text("style").fill_null(_styles(text("type"))),
        inverse=symbols["inverse"],
        morning=parse_types(text("am_settled"), True),
    )
    # A span in years that agrees with the dates also knows the time of day.
    by_dates = (pl.col("expiry_date") - pl.col("date")).dt.total_days()
    agrees = ((pl.col("span") * DAYS_PER_YEAR - by_dates).abs() < 1.5).all() & (unit == "years")
    rows = rows.with_columns(exact_span=agrees & (pl.col("span").round(5) != pl.col("span")).any() | pl.col("inverse"))
    return Values(rows, guessed, max(filter(None, map(dates.get, trades.drop_nulls().unique())), default=None))


def _styles(types: pl.Series) -> pl.Series:
    """India's exchanges write CE and PE for European options, and CA and PA for American ones."""
    return types.str.to_uppercase().str.extract(r"^[CP]([AE])$")


def _tickers(symbols: pl.Series) -> pl.Series:
    """A symbol of letters alone names the underlying."""
    return symbols.str.to_uppercase().str.extract(r"^(\^?[A-Z.&]{1,12})$")


def parse_spans(
    cells: pl.DataFrame, spans: Mapping[str, bool], others: Sequence[str], log: Log
) -> dict[str, pl.Series]:
    """Some columns as years, and the `others` as plain numbers.

    Args:
        spans: for each column of tenors or numbers, whether bare numbers in it are days.
    """
    tenors = {name: lookup(cells[name], parse_tenor, pl.Float64) for name in spans}
    bare = {name: cells[name].set(tenors[name].is_not_null(), None) for name in spans}
    numbers = parse_numbers(bare | {name: cells[name] for name in others}, log)
    return numbers | {
        name: tenors[name].fill_null(numbers[name] / (DAYS_PER_YEAR if days else 1)) for name, days in spans.items()
    }


def lookup(cells: pl.Series, parse: Any, dtype: Any) -> pl.Series:
    """`parse` of each cell, called once per distinct text."""
    texts = cells.drop_nulls().unique()
    if texts.is_empty():
        return pl.Series([None] * len(cells), dtype=dtype)
    return cells.replace_strict(texts, pl.Series(map(parse, texts), dtype=dtype), default=None, return_dtype=dtype)


def mostly_dates(cells: pl.Series) -> bool:
    sample = cells.drop_nulls().head(200)
    return 2 * sum(any(readings(text)) for text in sample) >= len(sample)


def _unit(spans: pl.Series, header: str, log: Log) -> str | None:
    spans = spans.filter(spans.is_finite())
    if spans.is_empty():
        return None
    longest = spans.to_numpy().max()
    if 10 < longest <= 50 and (spans == spans.round()).all():
        raise log.error(f"the numbers in {header!r} may be days or years. {unit_remedy(header)}")
    unit = "days" if longest > 50 else "years"
    log.note(f"The numbers in {header!r} are read as {unit} to expiry.")
    return unit
