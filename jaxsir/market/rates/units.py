"""Decides whether rates and volatilities are decimals or percentages."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import parse_number

_AT_LEAST_ONE = r"^[-+]?[1-9]\d*([.,]\d*)?$"
_LOWEST, _HIGHEST, _WIDEST = -0.015, 0.12, 0.08
"""The usual limits of a curve's rates, and of the range of its forward rates."""


def parse_rate(value: float | str, name: str, log: ReadingLog) -> float:
    """Return a rate or yield that the user typed as a decimal. A bare number from 1 to 100 is taken as percent."""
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


def as_decimal_vols(vols: pl.Series, marked: bool, log: ReadingLog) -> pl.Series:
    """Return Black volatilities as decimals. `marked` says that the header has a percent sign."""
    typical = vols.filter(vols.is_finite() & (vols > 0)).median()
    if not isinstance(typical, float) or typical <= 3:
        return vols
    if typical < 5 and not marked:
        raise log.error(
            f"volatilities of about {typical:.2f} may be decimals or percentages. Add a % sign to the cells."
        )
    log.note("Volatilities are in percent.")
    return vols / 100


def as_decimal_rates(
    rates: pl.Series, name: str, marked: bool, log: ReadingLog, likely_percent: bool = False
) -> pl.Series:
    """Return a column of rates as decimals. `name` is what messages call them.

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


def as_decimal_curve(
    times: Float[np.ndarray, " maturities"] | None,
    rates: Float[np.ndarray, " maturities"],
    all_days: pl.Series,
    marked: bool,
    published: bool,
    log: ReadingLog,
) -> Float[np.ndarray, " maturities"]:
    """Return one day's zero or par rates as decimals. A guessed unit is checked against the curve that it implies.

    Args:
        times: the maturities in years, or None for dividend yields, which are not checked.
        all_days: the cells of the file's rates, as text.
        marked: the header has a percent sign.
        published: the layout is that of a vendor who uses percent.
    """
    cells, largest = all_days.drop_nulls(), abs(rates).max()
    has_percent_sign = cells.str.contains("%", literal=True)
    if has_percent_sign.all():
        return rates
    if largest < 1 and not (marked or published) and cells.str.contains(_AT_LEAST_ONE).sum() > 0.05 * len(cells):
        log.warn(
            "The rates are read as percentages, as those of its other days are. To confirm, put (%) in the header."
        )
        return rates / 100
    if times is None or largest >= 0.25 or published or has_percent_sign.any():
        return as_decimal_rates(pl.Series(rates), "rates", marked, log, published).to_numpy()

    forwards = _forward_rates(times, rates)
    lowest, width = rates.min(), np.ptp(forwards)
    # Bills may yield 0.13%, but a curve that stays so flat for five years is one of 13%.
    unusual = lowest < _LOWEST or width > _WIDEST or (largest > _HIGHEST and times.max() < 5)
    if marked:
        return as_decimal_rates(pl.Series(rates), "rates", marked, log, likely_percent=unusual).to_numpy()
    implied = (
        f"As decimals the rates run from {lowest:.1%} to {rates.max():.1%}, "
        f"with forward rates from {forwards.min():.1%} to {forwards.max():.1%}."
    )
    remedy = "If they are percentages, put (%) in the header. If they are decimals, write each as a percentage, as 5%."
    # Real rates can be far below zero while inflation is high, but not for years.
    if (rates[times >= 2] < 3 * _LOWEST).any() or width > 2 * _WIDEST:
        raise log.error(f"the unit of its rates is not clear. {implied} {remedy}")
    if unusual:
        log.warn(f"The rates are read as decimals, which is unusual for them. {implied} {remedy}")
    return rates


def _forward_rates(
    times: Float[np.ndarray, " maturities"], rates: Float[np.ndarray, " maturities"]
) -> Float[np.ndarray, " spans"]:
    """Return forward rates over spans that about double, since short spans would magnify the rates' rounding.

    Par rates are taken as zero rates, which is near enough to judge their unit.
    """
    order = np.argsort(times)
    last = max(times.max(), 1 / 12)
    first = max(times.min(), 1 / 12)
    ends = np.geomspace(first, last, math.ceil(math.log2(last / first)) + 1)
    return np.diff(ends * np.interp(ends, times[order], rates[order]), prepend=0.0) / np.diff(ends, prepend=0.0)


def zeros_of_discounts(
    discounts: Float[np.ndarray, " maturities"],
    times: Float[np.ndarray, " maturities"],
    lines: Sequence[int],
    log: ReadingLog,
) -> Float[np.ndarray, " maturities"]:
    """Return the continuously compounded zero rates of discount factors, which stand on these lines of the file."""
    for line, discount in zip(lines, discounts, strict=True):
        if not 0 < discount < 2:
            raise log.error(f"the discount factor on line {line} is {discount:g}. It must be per unit, as 0.95.")
    return -np.log(discounts) / times
