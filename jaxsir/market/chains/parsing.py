"""Parse a table of text into typed columns: strikes, types, prices and the rest."""

import dataclasses
import datetime as dt
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxsir.market.chains.symbols import VENDOR, parse_symbols, parse_types, style_of_type, ticker_of
from jaxsir.market.chains.times import first_of, parse_times
from jaxsir.market.chains.titles import spot_under_its_name, title_section, title_spot, title_type
from jaxsir.market.chains.vendors import crypto
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.chains.vocabulary import SPANS
from jaxsir.market.rates.units import as_decimal_vols
from jaxsir.market.tables.cells import lookup, on_distinct, parse_spans
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import blank_missing
from jaxsir.market.tables.table import GROUP, Table

_NUMBERS = [*PRICES, "strike", "moneyness", "implied_vol", "bid_vol", "ask_vol", "volume", "quantity", "early_exercise"]
_NUMBERS += ["spot", "spot_bid", "spot_ask", "index", "forward", "discount", "rate", "yield"]
_MOST_DECIMAL = 0.12  # a larger rate or yield without a percent sign may be a percentage


@dataclasses.dataclass
class Values:
    """The typed columns of a table, with what was learnt in parsing them."""

    rows: pl.DataFrame
    """There is a column for every numeric meaning, which is null if missing and NaN if unreadable.

    The others are line, call, root, underlying, style, morning (whether the option settles at the open), vendor (whose
    symbol the option has), linear (whether that symbol names a quote currency), title_spot, and the columns of `Times`.
    A column that the file lacks takes no memory.
    """
    guessed_unit: str | None
    """The unit that bare numbers in the expiry column were taken to have."""
    last_trade: dt.date | None
    """The day of the latest trade, which is read only if no column gives the date of the quotes."""


def parse_values(table: Table, dayfirst: bool | None, log: ReadingLog) -> Values:
    """Return the typed columns of a table, each from its own cells, or else from the symbols or the titles."""
    cells = table.cells
    symbols = parse_symbols(cells["symbol"]).to_dict() if "symbol" in cells.columns else {}
    numbers = _numbers(table, log)
    times = parse_times(table, numbers, symbols, dayfirst, log)
    sides = _parsed(table, GROUP, parse_types)
    if symbols and sides is not None and _serves_both_halves(symbols["call"], sides):
        symbols["call"] = sides
    calls = _type_sources(table, symbols.get("call"), sides)
    carry = _rate_and_yield(numbers, table, log)
    section_rate = table.stated(lambda title: getattr(title_section(title), "rate", None), pl.Float64)
    strikes = _strikes(numbers.get("strike"), symbols.get("strike"), log)

    # Each column is the first of its sources that has a value.
    columns = {name: first_of(pl.Float64, numbers.get(name)) for name in _NUMBERS} | {
        "strike": first_of(pl.Float64, strikes, symbols.get("strike")),
        "rate": first_of(pl.Float64, carry.get("rate"), section_rate),
        "yield": first_of(pl.Float64, carry.get("yield")),
        "call": first_of(pl.Boolean, *calls),
        "root": first_of(pl.String, _parsed(table, "root", _roots), symbols.get("root")),
        "underlying": first_of(pl.String, _parsed(table, "underlying", _tickers)),
        "style": first_of(pl.String, _parsed(table, "style", blank_missing), _parsed(table, "type", _styles_in_types)),
        "morning": first_of(pl.Boolean, _parsed(table, "am_settled", lambda x: parse_types(x, True))),
        "vendor": first_of(VENDOR, symbols.get("vendor")),
        "title_spot": first_of(
            pl.Float64, table.stated(title_spot, pl.Float64, everywhere=True), spot_under_its_name(table)
        ),
        "linear": pl.lit(False),
    }
    rows = cells.select(LINE).with_columns(**columns, **times.columns)
    if symbols:
        _compare_with_symbols(rows, symbols, log)
    if symbols and (symbols["vendor"] == crypto.VENDOR.name).any():
        rows = crypto.with_symbols(rows, cells["symbol"], log)
    return Values(rows, times.guessed_unit, times.last_trade)


def _parsed(table: Table, meaning: str, parse: Callable[[pl.Series], pl.Series]) -> pl.Series | None:
    """Return the parsed cells of the column with this meaning, or None if the table has none."""
    return parse(table.cells[meaning]) if meaning in table.cells.columns else None


def _numbers(table: Table, log: ReadingLog) -> dict[str, pl.Series]:
    """Return the table's numeric columns by meaning, with times to expiry in years.

    Implied volatilities are converted to decimals if there are no prices.
    """
    cells = table.cells
    present = [name for name in _NUMBERS if name in cells.columns]
    if "bid" in present and cells["bid"].count():  # these would not be used, and a large file has no memory to spare
        present = [name for name in present if name not in ("volume", "implied_vol")]
    in_days = {name: name == "days" for name in SPANS if name in cells.columns}
    numbers = parse_spans(cells, in_days, present, log)
    if "implied_vol" in numbers and not any(numbers[x].is_finite().any() for x in PRICES if x in numbers):
        numbers["implied_vol"] = as_decimal_vols(numbers["implied_vol"], "%" in table.headers["implied_vol"], log)
    return numbers


def _serves_both_halves(in_symbols: pl.Series, sides: pl.Series) -> bool:
    """Return whether a row's one symbol stands for its call and its put, and so has the type of only half of them."""
    return 0.25 * in_symbols.count() < (in_symbols == sides).sum() < 0.75 * in_symbols.count()


def _type_sources(table: Table, in_symbols: pl.Series | None, sides: pl.Series | None) -> list[pl.Series | None]:
    """Return the columns that flag calls, the most trusted first, with None for any that the table lacks.

    `in_symbols` has the symbols' types, and `sides` the type of each option's half in a table with two halves.
    """
    if sides is not None:
        return [in_symbols, sides]  # which half of a table holds the calls is a guess
    stated = [
        _parsed(table, "type", parse_types),
        _parsed(table, "is_call", lambda x: parse_types(x, True)),
        _parsed(table, "is_put", lambda x: parse_types(x, False)),
        in_symbols,
    ]
    return stated if any(x is not None for x in stated) else [table.stated(title_type, pl.Boolean)]


def _roots(cells: pl.Series) -> pl.Series:
    """Return the roots in capitals, with null for a missing one."""
    return on_distinct(cells, lambda x: blank_missing(x).str.to_uppercase())


def _tickers(cells: pl.Series) -> pl.Series:
    """Return the tickers in capitals and without vendors' marks, with null for a missing one."""
    return on_distinct(lookup(cells, lambda text: ticker_of(text) or text.upper(), pl.String), blank_missing)


def _styles_in_types(cells: pl.Series) -> pl.Series:
    """Return the exercise style that each type cell gives, as CE does, or null."""
    return lookup(cells, style_of_type, pl.String)


def _strikes(stated: pl.Series | None, in_symbols: pl.Series | None, log: ReadingLog) -> pl.Series | None:
    """Return the stated strikes, divided by 1000 if the strikes in the symbols show that they are in thousandths."""
    if stated is None or in_symbols is None or (stated / in_symbols).median() != 1000:
        return stated
    log.note("Strikes are in thousandths, as their symbols show.")
    return stated / 1000


def _rate_and_yield(numbers: dict[str, pl.Series], table: Table, log: ReadingLog) -> dict[str, pl.Series]:
    """Return the columns rate and yield as decimals.

    They serve only where the prices fix none, so one whose unit is unclear is left out.
    """
    sizes = {name: numbers[name].fill_nan(None).abs().to_numpy() for name in ("rate", "yield") if name in numbers}
    largest = {name: np.max(x, initial=0.0, where=np.isfinite(x)) for name, x in sizes.items()}
    bare = [name for name in largest if not table.cells[name].str.contains("%", literal=True).any()]
    percent = [name for name in bare if "%" in table.headers[name] or largest[name] >= 1]
    found: dict[str, pl.Series] = {}
    for name in largest:
        header = table.headers[name]
        if name in percent or (name in bare and percent and largest[name] > 0):
            found[name] = numbers[name] / 100
            (log.note if name in percent else log.warn)(f"{header!r} is read as percent, up to {largest[name]:g}%.")
        elif name in bare and largest[name] > _MOST_DECIMAL:
            log.warn(f"{header!r} may hold decimals or percentages, and is not used. Add % to its cells.")
        else:
            found[name] = numbers[name]
    return found


def _compare_with_symbols(rows: pl.DataFrame, symbols: dict[str, pl.Series], log: ReadingLog) -> None:
    """Warn if the strikes, types or expiries in the columns differ from those in the symbols.

    A symbol may round its strike, and may be dated to the Saturday after the last day.
    """
    differences = {
        "strike": (rows["strike"] - symbols["strike"]).fill_nan(None).abs() >= 1,
        "type": rows["call"] != symbols["call"],
        "expiry": (rows["expiry_date"].to_physical() - symbols["expiry_date"].to_physical()).abs() > 1,
    }
    for name, differs in differences.items():
        if count := differs.sum():
            log.warn(
                f"The {name} of {count:,} options is not that of their symbols, as on line "
                f"{rows[LINE][differs.arg_true()[0]]}. The column is used; remove it to go by the symbols."
            )
