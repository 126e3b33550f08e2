"""Tables of a day to a row and a maturity to a column: the US Treasury's par yields and bills, and FRED's series."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import brentq

from jaxsir.market.dates import DAYS_PER_YEAR, parse_tenor
from jaxsir.market.log import Log
from jaxsir.models.rates.curve import ZeroCurve

_BILL_WEEKS = {"DTB4WK": 4, "DTB3": 13, "DTB6": 26, "DTB1YR": 52, "WTB3MS": 13, "WTB6MS": 26, "TB3MS": 13, "TB6MS": 26}


class Series(NamedTuple):
    years: float
    basis: str
    """"par" (bond-equivalent yields), "discount" (bank discount rates) or "zero"."""


def series_of(header: str) -> Series | None:
    text = " ".join(header.upper().replace("(%)", "").split())
    if text in _BILL_WEEKS:
        return Series(7 * _BILL_WEEKS[text] / DAYS_PER_YEAR, "discount")
    if match := re.fullmatch(r"(\d+) ?WEEKS? BANK DISCOUNT", text):
        return Series(7 * int(match[1]) / DAYS_PER_YEAR, "discount")
    if match := re.fullmatch(r"D?GS(\d+)(MO?)?", text):
        return Series(int(match[1]) / (12 if match[2] else 1), "par")
    if (years := parse_tenor(text.replace("_", " "))) is not None:
        return Series(years, "par" if re.search(r"MO|YR", text) else "zero")
    return None


def curve_of(series: list[Series], rates: pl.Series, day: dt.date | None, log: Log) -> ZeroCurve:
    """From the decimal rates of one day."""
    when = f" of {day}" if day else ""
    said = {
        "par": f"The par yields{when} are bootstrapped as bonds that pay twice a year.",
        "discount": f"The bank discount rates{when} are converted on a year of 360 days.",
        "zero": f"The rates{when} are taken as continuously compounded zero rates.",
    }
    times: list[float] = []
    zeros: list[float] = []
    for (t, basis), rate in sorted(zip(series, rates, strict=True)):
        if times and t < times[-1] + 1e-9:
            continue  # two series for one maturity, such as a bill's on both bases
        (log.warn if basis == "zero" else log.note)(said[basis])
        if basis == "discount":
            rate = -np.log1p(-rate * t * DAYS_PER_YEAR / 360) / t
        elif basis == "par":
            rate = np.log1p(rate * t) / t if t <= 0.5 else _bootstrap(times, zeros, t, rate, log)
        times.append(t)
        zeros.append(float(rate))
    return ZeroCurve(times=times, rates=zeros)


def _bootstrap(times: list[float], zeros: list[float], t: float, coupon: float, log: Log) -> float:
    """The zero rate at t that prices the bond at par, on the curve as `ZeroCurve` will interpolate it."""
    dates = np.arange(t, 1e-9, -0.5)
    flows = coupon * np.minimum(dates, 0.5) + (dates == t)

    def excess(zero: float) -> float:
        return float(flows @ np.exp(-dates * np.interp(dates, [*times, t], [*zeros, zero]))) - 1

    if excess(-0.2) * excess(2.0) > 0:
        raise log.error(f"no zero rate gives the {t:g}-year par yield of {coupon:.2%}. Check that value.")
    return brentq(excess, -0.2, 2.0, xtol=1e-15)
