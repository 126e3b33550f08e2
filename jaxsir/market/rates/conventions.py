"""Holds the conventions that a table of rates may leave unsaid, as the user or a column gives them."""

import dataclasses
import re
from typing import Any

import polars as pl

from jaxsir.market.tables.cells import lookup
from jaxsir.market.tables.dates import parse_tenor
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.numbers import blank_missing, parse_number

NAMES = {
    "period": "period accrual fixedperiod",
    "frequency": "frequency freq paymentfrequency payfreq fixedfrequency fixedfreq",
    "basis": "daycount daycountconvention daycounter dcc basis fixeddaycount",
}
"""These column names of the conventions are part of the vocabulary of every table of rates."""

_PERIODS = {"annual|yearly|a$": 1.0, "semi|half|s$|sa$": 0.5, "quarter|q$": 0.25, "month|m$": 1 / 12}


def kind_flag(kind: str) -> str:
    """Return the option and the argument that set a curve's kind, for a message."""
    return f"--curve-kind {kind} (kind={kind!r} of read_curve)"


IF_PAR = f"If they are par swap rates, pass {kind_flag('par')}."


@dataclasses.dataclass(frozen=True)
class Conventions:
    """Holds the readers' arguments. A column of the table takes precedence over `basis`, `period` and `shift`."""

    kind: str | None = None
    unit: str | None = None
    basis: int | None = None
    period: float | None = None
    shift: float | None = None
    first_period: bool | None = None
    of_dividends: bool = False
    """Whether the curve holds dividend yields, which can be far more uneven than interest rates."""

    @classmethod
    def of(cls, **given: Any) -> "Conventions":
        """Return the conventions from a user's arguments, which are checked. A period or a shift may be text."""
        choices = {
            "kind": ("zero", "par", "discount"),
            "unit": ("normal", "black", "price"),
            "basis": (360, 365),
            "first_period": (True, False),
        }
        for name, allowed in choices.items():
            if (value := given.get(name)) is not None and value not in allowed:
                raise ValueError(f"{name} is {value!r}: it must be one of {', '.join(map(repr, allowed))}.")
        if (period := given.get("period")) is not None:
            given["period"] = _period(str(period), per_year=False)
            if not 0 < given["period"] <= 1:
                raise ValueError(f"period is {period!r}: it must be a year or less, as 0.25 or '3M'.")
        if (shift := given.get("shift")) is not None:
            given["shift"] = parse_number(str(shift))
            if given["shift"] is None or not 0 <= given["shift"] < 0.25:
                raise ValueError(f"shift is {shift!r}: it must be a small rate, zero or more, as 0.03 or '3%'.")
        return cls(**given)


def _period(text: str, per_year: bool) -> float:
    """Return the years between payments from a text such as "3M", "semi" or "0.25", or NaN if it gives none.

    With `per_year`, a number above 1 counts the payments in a year. A number below 1 can only be a length.
    """
    named = (years for words, years in _PERIODS.items() if re.match(words, normalise(text)))
    if (years := parse_tenor(text) or next(named, None)) is not None:
        return years
    if not (number := parse_number(text)):
        return float("nan")
    return 1 / number if per_year and number > 1 else number


def _basis(text: str) -> float:
    """Return 360 or 365 for the name of a day count, or NaN if it is not known.

    30/360 and actual/actual both accrue 1 in a year, so they count as 365.
    """
    name = normalise(text).replace("actual", "act")
    if re.fullmatch(r"(act|a)?3600?|mm|moneymarket", name):
        return 360.0
    return 365.0 if re.match(r"(act|a)?365|30|act(act)|bond|thirty", name) else float("nan")


def from_columns(cells: pl.DataFrame, given: Conventions, log: ReadingLog) -> dict[str, pl.Series]:
    """Return the columns "period" and "basis": null where nothing gives them, and NaN where a cell cannot be read."""
    readers = {
        "period": lambda text: _period(text, per_year=False),
        "frequency": lambda text: _period(text, per_year=True),
        "basis": _basis,
    }
    found = {
        name: lookup(blank_missing(cells[name]), reader, pl.Float64)
        if name in cells.columns
        else pl.Series([None] * len(cells), dtype=pl.Float64)
        for name, reader in readers.items()
    }
    found["period"] = found["period"].fill_null(found.pop("frequency"))
    for name, values in found.items():
        if (value := getattr(given, name)) is not None:
            if ((values - value).abs() > 1e-9).any():
                log.warn(f"Its own column of the {name} is used where it differs from the given {value:g}.")
            found[name] = values.fill_null(float(value))
    return found
