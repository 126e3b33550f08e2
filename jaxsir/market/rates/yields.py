"""From par yields and bill rates to zero rates."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq

from jaxsir.market.rates.publishers import Series
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.log import Log
from jaxsir.models.rates.curve import ZeroCurve


def curve_of(rates: Mapping[Series, float], day: dt.date | None, log: Log) -> ZeroCurve:
    """From the decimal rates of one day."""
    when = f" of {day}" if day else ""
    said = {
        "par": f"The par yields{when} are bootstrapped as bonds that pay twice a year.",
        "likely par": f"The rates{when} are taken as par yields, like the US Treasury's. For zero rates, head the "
        "columns 3M, 1Y and so on.",
        "discount": f"The bank discount rates{when} are converted on a year of 360 days.",
        "zero": f"The rates{when} are continuously compounded zero rates.",
        "unknown": f"The rates{when} are taken as continuously compounded zero rates.",
    }
    times: list[float] = []
    zeros: list[float] = []
    for (t, basis), rate in sorted(rates.items()):
        if times and t < times[-1] + 1e-9:
            continue  # two series for one maturity, such as a bill's on both bases
        (log.warn if basis in ("likely par", "unknown") else log.note)(said[basis])
        if not (0 < t <= 200 and -0.5 < rate < 1):
            raise log.error(f"a rate of {rate:.2%} at {t:g} years is beyond any market's. Check that value.")
        if basis == "discount":
            rate = -np.log1p(-rate * t * DAYS_PER_YEAR / 360) / t
        elif basis.endswith("par"):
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
