"""Whether rates and volatilities are decimals or percentages."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxsir.market.tables.log import Log
from jaxsir.market.tables.numbers import parse_number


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
    if marked and 0 < largest < 0.12 and not likely_percent:
        log.warn(
            f"The {name} are read as percentages of up to {largest:g}%, as their header says. "
            "If they are decimals, take the % out of it."
        )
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


def zeros_of_discounts(discounts: np.ndarray, times: np.ndarray, lines: Sequence[int], log: Log) -> np.ndarray:
    for line, discount in zip(lines, discounts, strict=True):
        if not 0 < discount < 2:
            raise log.error(f"the discount factor on line {line} is {discount:g}. It must be per unit, as 0.95.")
    return -np.log(discounts) / times
