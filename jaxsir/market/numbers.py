"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Mapping

import polars as pl

from jaxsir.market.log import Log

MISSING = r"(?i)^(?:[-\u2013\u2014.?]+|n[./]?a\.?|nan|nat|null|none|nil|<na>|\\n|#n/?a.*|#[a-z/0]+[!?])$"
_DECORATION = r"""(?i)[\s'\u2019"=$\u20ac\u00a3\u00a5\u20b9%]|usd|eur|gbp|inr|chf|jpy"""
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(?:\d?{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?$"
_PLAIN = r"^[-+]?(?:\d+{point}?\d*|{point}\d+)(?:[eE][-+]?\d+)?$"


def blank_missing(cells: pl.Series) -> pl.Series:
    return cells.set(cells.str.contains(MISSING).fill_null(False), None)


def _bare(cells: pl.Series) -> pl.Series:
    cells = blank_missing(cells).str.replace_all(_DECORATION, "").str.replace_all("[\u2212\u2013]", "-")
    return cells.str.replace(r"^\((.*)\)$", "-${1}")


def _read(bare: pl.Series, decimal: str) -> pl.Series:
    """The cells as numbers under one convention, with null where they do not follow it."""
    group = "." if decimal == "," else ","
    marks = {"point": re.escape(decimal), "group": re.escape(group)}
    follows = bare.str.contains(f"{_PLAIN.format(**marks)}|{_GROUPED.format(**marks)}").fill_null(False)
    digits = bare.str.replace_all(group, "", literal=True).str.replace(",", ".", literal=True)
    return digits.set(~follows, None).cast(pl.Float64, strict=False)


def parse_numbers(columns: Mapping[str, pl.Series], log: Log) -> dict[str, pl.Series]:
    """Columns of text as numbers, with null for what is missing and NaN for what cannot be read.

    1,234 can be read two ways. The other cells of its column decide, and failing them the other columns.
    A cell that ends in % is divided by 100.
    """
    readings = {}
    for name, cells in columns.items():
        plain = cells.cast(pl.Float64, strict=False)
        if plain.null_count() == cells.null_count() and not cells.str.contains(r"^[^.]{1,4}\.\d{3}$").any():
            number = plain.fill_nan(None)  # the usual case: nothing to strip and nothing ambiguous
            readings[name] = (cells, number, number, int(cells.str.contains(".", literal=True).sum()))
            continue
        bare = _bare(cells)
        point, comma = _read(bare, "."), _read(bare, ",")
        readings[name] = (bare, point, comma, comma.null_count() - point.null_count())

    overall = sum(votes for *_, votes in readings.values())
    numbers = {}
    for name, (bare, point, comma, own) in readings.items():
        votes = own or overall
        if votes == 0 and (unsure := bare.filter((point != comma) & bare.str.contains(","))).len():
            raise log.error(
                f"{unsure[0]!r} in the {name} column may have a decimal comma or a thousands separator, and no "
                "other cell settles it. Save the file without thousands separators, or with decimal points."
            )
        if votes < 0:
            log.note("Numbers have a decimal comma.")
        number = comma if votes < 0 else point
        percent = columns[name].str.contains("%", literal=True).fill_null(False)
        number = number / (1 + 99 * percent.cast(pl.Float64))
        unreadable = (number.is_null() & blank_missing(columns[name]).is_not_null()) | number.is_infinite()
        numbers[name] = number.set(unreadable.fill_null(False), math.nan).alias(name)
    return numbers


def parse_number(text: str) -> float | None:
    """One number on its own. A lone comma is decimal unless exactly three digits follow it."""
    bare = _bare(pl.Series([text.strip()]))
    point, comma = _read(bare, ".")[0], _read(bare, ",")[0]
    number = comma if point is None else point
    return number / 100 if number is not None and "%" in text else number


def parse_rate(value: float | str, name: str, log: Log) -> float:
    """A rate or yield that someone typed, who may have meant percent."""
    rate = parse_number(value) if isinstance(value, str) else float(value)
    if rate is None or not math.isfinite(rate):
        raise ValueError(f"{name} is {value!r}: give a continuously compounded rate, as 0.053 or 5.3%.")
    if "%" in str(value) or abs(rate) < 0.25:
        return rate
    if not 1 <= abs(rate) < 100:
        raise ValueError(
            f"{name} is {value}, which may be a decimal or a percentage. "
            f"Write it with its unit, as '{rate:g}%' or '{100 * rate:g}%'."
        )
    log.warn(f"{name} {value} is read as {rate:g}%.")
    return rate / 100


def as_decimal_vols(vols: pl.Series, marked: bool, log: Log) -> pl.Series:
    """Volatilities as decimals. `marked` says that the header has a percent sign."""
    typical = vols.filter(vols.is_finite() & (vols > 0)).median()
    if not isinstance(typical, float) or typical <= 3:
        return vols
    if typical < 5 and not marked:
        raise log.error(
            f"volatilities of about {typical:.2f} may be decimals or percentages. Add a % sign to the cells."
        )
    log.note("Volatilities are in percent.")
    return vols / 100


def as_decimal_rates(rates: pl.Series, name: str, marked: bool, log: Log, likely_percent: bool = False) -> pl.Series:
    """A column of rates as decimals.

    Args:
        marked: the header has a percent sign.
        likely_percent: the layout is that of a vendor who uses percent.
    """
    largest = float(rates.filter(rates.is_finite()).abs().to_numpy().max(initial=0.0))
    if marked or largest >= 1 or (likely_percent and largest >= 0.25):
        log.note(f"The {name} are in percent.")
        return rates / 100
    if largest >= 0.25:
        raise log.error(
            f"{name} of up to {largest:g} may be decimals or percentages. If percent, put (%) in the header."
        )
    if likely_percent:
        log.warn(f"The {name} are read as decimals. If they are percentages, put (%) in the header.")
    return rates
