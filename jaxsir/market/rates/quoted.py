"""Works out the kind and the scale of the numbers in a table of caps and swaptions."""

import re

import numpy as np
import polars as pl

from jaxsir.market.rates.conventions import Conventions
from jaxsir.market.rates.labels import STRIKES_IN_PERCENT
from jaxsir.market.rates.matrices import VALUES
from jaxsir.market.rates.units import as_decimal_rates, as_decimal_vols
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.table import Table

QUOTES = ("price", "normal_vol", "black_vol")
UNSCALED = "unscaled"
"""This column is true where a price may still be in percent or in basis points."""

_BY_UNIT = dict(zip(("price", "normal", "black"), QUOTES, strict=True))
_WORDS = {
    "normal": r"(?i)(?<![a-z])(?<!log.)(normal|bachelier|nvol|bp ?vol)",
    "black": r"(?i)black|log.?normal|shifted|\bsln\b",
    "price": r"(?i)\b(premi|price)",
}


def in_decimals(
    numbers: dict[str, pl.Series], table: Table, given: Conventions, log: ReadingLog
) -> dict[str, pl.Series]:
    """Return the columns with strikes, offsets, shifts and quotes as decimals.

    A column "vol" is also returned under the name of the quote that it holds: price, normal_vol or black_vol.
    """
    found, sources = dict(numbers), {name: name for name in QUOTES if name in numbers}
    for name, label in {"strike": "strikes", "shift": "shifts"}.items():
        if name in numbers:
            if _in_basis_points(table, name):
                found[name] = numbers[name] / 1e4
            elif not table.cells[name].filter(numbers[name].is_finite()).str.contains("%", literal=True).all():
                found[name] = as_decimal_rates(numbers[name], label, table.is_in_percent(name), log)
    if "offset" in numbers:
        found["offset"] = _offsets(numbers["offset"], table, log)
    if not sources:
        sources = {_BY_UNIT[_unit(numbers["vol"], table, given, log)]: "vol"}
    elif given.unit is not None:
        if (wanted := _BY_UNIT[given.unit]) not in sources and "vol" not in numbers:
            names = " and ".join(repr(table.headers[name]) for name in sources)
            raise log.error(f"the unit is given as {given.unit!r}, but its quotes are in {names}. Leave the unit out.")
        sources = {wanted: sources.get(wanted, "vol")}
        found = {name: values for name, values in found.items() if name not in QUOTES}
    for name, column in sources.items():
        values, has_percent_signs = numbers[column], table.cells[column].str.contains("%", literal=True).any()
        bare = column == "vol" and not has_percent_signs
        in_percent = (bare and _titles_say(table, r"\(%\)|in %|percent")) or table.is_in_percent(column)
        if name == "black_vol":
            values = as_decimal_vols(values, in_percent, log)
        elif name == "normal_vol":
            values = _normal_vols(values, column, in_percent, table, log)
        elif in_percent or _in_basis_points(table, column) or (bare and _titles_say(table, r"(?i)\bbps?\b")):
            values = values / (100 if in_percent else 1e4)
        elif bare:
            found[UNSCALED] = values.is_not_null()
        found[name] = values
    return found


def _typical(values: pl.Series) -> float:
    """Return the median absolute value of the finite values, or 0 if there are none."""
    finite = values.filter(values.is_finite()).to_numpy()
    return float(np.median(abs(finite))) if len(finite) else 0.0


def _in_basis_points(table: Table, name: str) -> bool:
    """Return whether the header of the column with this meaning says basis points."""
    return bool(re.search(r"(?i)(?<![a-z])bps?(?![a-z])|bps?$", table.headers[name]))


def _titles_say(table: Table, pattern: str) -> bool:
    """Return whether the table's titles contain a pattern, apart from any words on the unit of the strikes."""
    return bool(re.search(pattern, STRIKES_IN_PERCENT.sub("", table.title_text)))


def _offsets(values: pl.Series, table: Table, log: ReadingLog) -> pl.Series:
    """Return offsets from the money as decimals. They are in basis points if the header says so or any reaches 10."""
    if _in_basis_points(table, "offset") or (values.fill_nan(None).abs() >= 10).any():
        return values / 1e4
    return as_decimal_rates(values, "offsets", table.is_in_percent("offset"), log, likely_percent=False)


def are_prices(table: Table, given: Conventions) -> bool:
    """Return whether the user or the titles say that a column called only a volatility, or a matrix, holds prices."""
    return given.unit == "price" or (given.unit is None and _titles_say(table, _WORDS["price"]))


def _unit(values: pl.Series, table: Table, given: Conventions, log: ReadingLog) -> str:
    """Return "normal", "black" or "price" for the values of a matrix, or of a column called only a volatility."""
    header, size = table.headers["vol"], _typical(values)
    named = [unit for unit, words in _WORDS.items() if _titles_say(table, words) or re.search(words, header)]
    if given.unit is not None:
        if named and given.unit not in named:
            log.warn(f"By its titles the unit of the quotes is {named[0]!r}, but they are read as {given.unit!r}.")
        return given.unit
    if (given.shift is not None or "shift" in table.headers) and ("black" in named or not named):
        return "black"
    if len(named) == 1 or _in_basis_points(table, "vol"):
        unit = named[0] if len(named) == 1 else "normal"
        log.note(f"By its titles, the unit of the quotes is {unit!r}. If not, pass --unit (unit=).")
        return unit
    has_percent_signs = table.cells["vol"].str.contains("%", literal=True).any()
    if (size > 0.05 and has_percent_signs) or (0.05 < size < 0.5 and header != VALUES):
        log.warn(f"By their size, the {_called(header)} are Black volatilities. To be sure, pass --unit black (unit=).")
        return "black"
    raise log.error(
        f"the {_called(header)}, about {size:.3g}, may be Black or normal volatilities, or prices. Pass --unit normal, "
        "--unit black or --unit price (unit=), and for shifted Black volatilities --shift too, as in --shift 3%."
    )


def _called(header: str) -> str:
    """Return what messages call the values under this header."""
    return header if header == VALUES else f"values in {header!r}"


def _normal_vols(values: pl.Series, column: str, in_percent: bool, table: Table, log: ReadingLog) -> pl.Series:
    """Return normal volatilities as decimals. `in_percent` says that a header or a title marks them as percentages."""
    finite = values.filter(values.is_finite()).to_numpy()
    size = float(np.quantile(abs(finite), 0.9)) if len(finite) else 0.0
    bare_unit = 1e-4 if size >= 10 or _in_basis_points(table, column) else 1.0
    unit = 1e-2 if in_percent else bare_unit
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


def with_whole_vols(numbers: dict[str, pl.Series], contract: list[pl.Series], log: ReadingLog) -> dict[str, pl.Series]:
    """Return the columns, with volatilities that are quoted as differences from the money turned into whole ones.

    Brokers quote a smile as the volatility at the money and differences from it. This step comes before any unit is
    applied.

    Args:
        contract: the columns in which the quotes of one smile agree.
    """
    if "offset" not in numbers:
        return numbers
    rows, found = pl.DataFrame({"strike": None} | numbers), dict(numbers)
    rows = rows.with_columns(pl.col("offset").fill_null(0.0), smile=pl.struct(contract).hash())
    offset, ratio = pl.col("offset"), pl.col("ratio")
    for name in {"normal_vol", "black_vol", "vol"} & numbers.keys():
        at_money = pl.col(name).filter(pl.col("strike").is_null() & (offset == 0)).first().over("smile")
        away = rows.with_columns(ratio=pl.col(name) / at_money).filter(offset != 0, ratio.is_finite()).sort("offset")
        # No smile has a peak at the money: its two neighbours average about as much as it, or more.
        beside = away.group_by("smile").agg(ratio.filter(offset < 0).last() + ratio.filter(offset > 0).first())
        small = away["ratio"] < 0.4, beside["ratio"] < 1.5
        if any(2 * flags.sum() > flags.count() for flags in small):
            log.warn("Away from the money the volatilities are so small that they are read as differences from it.")
            found[name] = rows.select(pl.col(name) + pl.when(offset != 0).then(at_money).otherwise(0.0)).to_series()
    return found
