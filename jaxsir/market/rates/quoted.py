"""What the numbers of a table of caps and swaptions stand for: their kind, and their scale."""

import re

import numpy as np
import polars as pl

from jaxsir.market.rates.conventions import Conventions
from jaxsir.market.rates.matrices import VALUES
from jaxsir.market.rates.units import as_decimal_rates, as_decimal_vols
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.table import Table

QUOTES = ("price", "normal_vol", "black_vol")
UNSCALED = "unscaled"
"""A column that is true where a price may still be in percent or in basis points."""

_BY_UNIT = dict(zip(("price", "normal", "black"), QUOTES, strict=True))
_WORDS = {
    "normal": r"(?i)(?<![a-z])(?<!log.)(normal|bachelier|nvol|bp ?vol)",
    "black": r"(?i)black|log.?normal|shifted|\bsln\b",
    "price": r"(?i)\b(premi|price)",
}


def in_decimals(numbers: dict[str, pl.Series], table: Table, given: Conventions, log: Log) -> dict[str, pl.Series]:
    """The columns of strikes, offsets, shifts and quotes. One of "vol" becomes the quote that it is."""
    found, sources = dict(numbers), {name: name for name in QUOTES if name in numbers}
    for name, label in {"strike": "strikes", "shift": "shifts"}.items():
        if name in numbers:
            in_points = _in_points(table, name)
            scaled = None if in_points else as_decimal_rates(numbers[name], label, table.is_in_percent(name), log)
            found[name] = numbers[name] / 1e4 if scaled is None else scaled
    if "offset" in numbers:
        found["offset"] = _offsets(numbers["offset"], table, log)
    if not sources:
        sources = {_BY_UNIT[given.unit or _unit(numbers["vol"], table, given, log)]: "vol"}
    elif given.unit is not None:
        if (wanted := _BY_UNIT[given.unit]) not in sources and "vol" not in numbers:
            names = " and ".join(repr(table.headers[name]) for name in sources)
            raise log.error(f"the unit is given as {given.unit!r}, but its quotes are in {names}. Leave the unit out.")
        sources = {wanted: sources.get(wanted, "vol")}
        found = {name: values for name, values in found.items() if name not in QUOTES}
    for name, column in sources.items():
        values, signs = numbers[column], table.cells[column].str.contains("%", literal=True).any()
        titled = column == "vol" and not signs and _titled(table, r"\(%\)|in %|percent")
        marked = titled or table.is_in_percent(column)
        if name == "black_vol":
            values = as_decimal_vols(values, marked, log)
        elif name == "normal_vol":
            values = _normal_vols(values, column, marked, table, log)
        elif marked or _in_points(table, column):
            values = values / (100 if marked else 1e4)
        elif column == "vol" and not signs:
            found[UNSCALED] = values.is_not_null()
        found[name] = values
    return found


def _typical(values: pl.Series) -> float:
    return float(np.median(abs(x))) if len(x := values.filter(values.is_finite()).to_numpy()) else 0.0


def _in_points(table: Table, name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])bps?(?![a-z])|bps?$", table.headers[name]))


def _titled(table: Table, pattern: str) -> bool:
    return bool(re.search(pattern, table.title_text))


def _offsets(values: pl.Series, table: Table, log: Log) -> pl.Series:
    if _in_points(table, "offset") or (values.fill_nan(None).abs() >= 10).any():
        return values / 1e4
    return as_decimal_rates(values, "offsets", table.is_in_percent("offset"), log, likely_percent=False)


def _unit(values: pl.Series, table: Table, given: Conventions, log: Log) -> str:
    """Of a matrix, or of a column that is only called a volatility."""
    header, size = table.headers["vol"], _typical(values)
    if given.shift is not None or "shift" in table.headers:
        return "black"
    named = [unit for unit, words in _WORDS.items() if _titled(table, words) or re.search(words, header)]
    if len(named) == 1 or _in_points(table, "vol"):
        unit = named[0] if len(named) == 1 else "normal"
        log.note(f"By its titles, the unit of the quotes is {unit!r}. If not, pass --unit (unit=).")
        return unit
    signs = table.cells["vol"].str.contains("%", literal=True).any()
    if (size > 0.05 and signs) or (0.05 < size < 0.5 and header != VALUES):
        log.warn(f"By their size, the {_called(header)} are Black volatilities. To be sure, pass --unit black (unit=).")
        return "black"
    raise log.error(
        f"the {_called(header)}, about {size:.3g}, may be Black or normal volatilities, or prices. Pass --unit normal, "
        "--unit black or --unit price (unit=), and for shifted Black volatilities --shift too, as in --shift 3%."
    )


def _called(header: str) -> str:
    return header if header == VALUES else f"values in {header!r}"


def _normal_vols(values: pl.Series, column: str, marked: bool, table: Table, log: Log) -> pl.Series:
    size = float(np.quantile(abs(x), 0.9)) if len(x := values.filter(values.is_finite()).to_numpy()) else 0.0
    unit = 1e-2 if marked else 1e-4 if size >= 10 or _in_points(table, column) else 1.0
    if column == "vol" and unit == 1 and 0.05 < size < 3:
        log.warn(f"By their size, about {size:.3g}, the normal volatilities are in percent.")
        return values / 100
    if _typical(values) * unit > 0.05:
        raise log.error(
            f"normal volatilities of about {_typical(values):g} have no clear unit. Put (bp) or (%) in the header."
        )
    if unit < 1:
        log.note(f"Normal volatilities are in {'percent' if unit == 1e-2 else 'basis points'}.")
    return values * unit
