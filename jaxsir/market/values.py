"""From a table of text to typed columns: strikes, types, prices, dates and times to expiry."""

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from jaxsir.market.dates import DAYS_PER_YEAR, as_date, parse_dates, parse_tenor, readings
from jaxsir.market.grid import LINE
from jaxsir.market.layout import Table
from jaxsir.market.log import Log
from jaxsir.market.numbers import as_decimal_vols, blank_missing, parse_number, parse_numbers
from jaxsir.market.symbols import AM_SETTLED, parse_symbols, parse_types
from jaxsir.market.titles import title_stamp, trading_date

_NUMBERS = ("strike", "bid", "ask", "price", "last", "implied_vol", "spot", "forward", "discount", "quantity")
_SPANS = ("years", "days", "time")
_SESSION_DAYS = 6.5 / 24  # from the opening bell, at which AM-settled options expire, to the close


@dataclasses.dataclass
class Values:
    rows: pl.DataFrame
    """Every numeric meaning (null if missing, NaN if unreadable), and line, call, root, date, expiry_date and
    span: the years to expiry where the file gives those."""
    guessed_unit: str | None
    """The unit that bare numbers in the expiry column were taken to have."""


def parse_values(table: Table, dayfirst: bool | None, log: Log) -> Values:
    cells = table.cells
    absent = pl.Series([None] * len(cells), dtype=pl.String)

    def text(meaning: str) -> pl.Series:
        return blank_missing(cells[meaning]) if meaning in cells.columns else absent

    symbols = parse_symbols(text("symbol"))
    spans = {name: cells[name] for name in _SPANS if name in cells.columns}
    expiries = text("expiry")
    if "expiry" in cells.columns and not mostly_dates(expiries):
        spans, expiries = {"expiry": cells["expiry"], **spans}, absent
    tenors = {name: lookup(column, parse_tenor, pl.Float64) for name, column in spans.items()}
    numeric = {name: cells[name] for name in _NUMBERS if name in cells.columns}
    numeric |= {name: column.set(tenors[name].is_not_null(), None) for name, column in spans.items()}
    numbers = parse_numbers(numeric, log)
    if "implied_vol" in numbers and not numbers.keys() & {"bid", "price", "last"}:
        numbers["implied_vol"] = as_decimal_vols(numbers["implied_vol"], "%" in table.headers["implied_vol"], log)

    span, guessed = absent.cast(pl.Float64), None
    if name := next((name for name in ("years", "days", "expiry", "time") if name in spans), None):
        unit = name if name in ("years", "days") else (guessed := _unit(numbers[name], table.headers[name], log))
        span = tenors[name].fill_null(numbers[name] / (DAYS_PER_YEAR if unit == "days" else 1.0))

    stamp = None if "date" in cells.columns else title_stamp(table.titles)
    known = pl.DataFrame({"text": expiries, "date": symbols["expiry_date"]}).drop_nulls().unique().iter_rows()
    texts = [
        *pl.concat([expiries, text("date")]).drop_nulls().unique(maintain_order=True),
        *filter(None, [stamp]),
    ]
    dates = parse_dates(texts, dayfirst, log, known)
    stamped = trading_date(day, stamp, log) if stamp and (day := dates[stamp]) else None

    call = parse_types(text("type")).fill_null(parse_types(text("is_call"), True))
    call = call.fill_null(parse_types(text("is_put"), False))
    rows = pl.DataFrame({name: numbers.get(name, absent.cast(pl.Float64)) for name in _NUMBERS}).with_columns(
        cells[LINE],
        strike=pl.col("strike").fill_null(symbols["strike"]),
        call=call.fill_null(symbols["call"]),
        root=text("root").str.to_uppercase().fill_null(symbols["root"]),
        underlying=text("underlying").str.to_uppercase(),
        date=lookup(text("date"), dates.get, pl.Date) if stamped is None else pl.lit(stamped),
        expiry_date=lookup(expiries, dates.get, pl.Date).fill_null(symbols["expiry_date"]),
        span=span,
    )
    return Values(rows, guessed)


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


def unit_remedy(header: str) -> str:
    return f"Pass --column days={header} or --column years={header} (columns={{'days': {header!r}}})."


def with_expiry(rows: pl.DataFrame, date: dt.date | None, expiry: Any, log: Log) -> pl.DataFrame:
    """Add `expiry`: the years from the close on `date`, counting 365 days to the year.

    Args:
        expiry: the user's date, tenor or number of years. It overrides the file.
    """
    if expiry is not None:
        years = None
        if not isinstance(expiry, dt.date) and not any(readings(str(expiry))):
            years = parse_tenor(str(expiry)) or parse_number(str(expiry))
            if years is None or not 0 < years <= 10 + 90 * (parse_tenor(str(expiry)) is not None):
                raise ValueError(f"expiry is {expiry!r}: give a date (YYYY-MM-DD), or a tenor such as 30d or 2y.")
        if max(rows["expiry_date"].drop_nulls().n_unique(), rows["span"].drop_nulls().n_unique()) > 1:
            raise log.error("it has several expiries, so --expiry (expiry=) would merge them. Leave it out.")
        day = as_date(expiry, "expiry") if years is None else None
        rows = rows.with_columns(expiry_date=pl.lit(day, pl.Date), span=pl.lit(years, pl.Float64))
    if rows["span"].is_not_null().any() and (date is None or rows["expiry_date"].is_null().all()):
        return rows.with_columns(expiry="span")
    if date is None and rows["expiry_date"].is_not_null().any():
        raise log.error("it gives expiry dates but not the date of the quotes. Pass --date YYYY-MM-DD (date=).")
    morning = pl.col("root").is_in(AM_SETTLED).fill_null(False)
    if roots := sorted(rows.filter(morning)["root"].unique()):
        log.note(f"Options with root {', '.join(roots)} settle at the open, 6.5 hours before the close.")
    days = (pl.col("expiry_date") - pl.lit(date, pl.Date)).dt.total_days() - _SESSION_DAYS * morning
    return rows.with_columns(expiry=days / DAYS_PER_YEAR)
