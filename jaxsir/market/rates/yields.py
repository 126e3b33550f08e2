"""Turns par yields and bill rates into zero rates."""

import datetime as dt
from collections.abc import Mapping

import numpy as np

from jaxsir.market.rates.conventions import IF_PAR, Conventions, kind_flag
from jaxsir.market.rates.publishers import Series
from jaxsir.market.rates.swaps import next_zero, zeros_from_swaps
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.log import ReadingLog
from jaxsir.models.rates.curve import ZeroCurve


def curve_of(
    rates: Mapping[Series, float], day: dt.date | None, given: Conventions, text: str, log: ReadingLog
) -> ZeroCurve:
    """Return the zero curve of one day's decimal rates. `text` is what the file says around them."""
    when = f" of {day}" if day else ""
    messages = {
        "par": f"The par yields{when} are bootstrapped as bonds that pay twice a year.",
        "likely par": f"The rates{when} are taken as par yields, like the US Treasury's. "
        f"For zero rates, pass {kind_flag('zero')}.",
        "discount": f"The bank discount rates{when} are converted on a year of 360 days.",
        "zero": f"The rates{when} are continuously compounded zero rates.",
        "unknown": f"The rates{when} are taken as continuously compounded zero rates. {IF_PAR}",
    }
    kinds = {series.basis for series in rates}
    as_swaps = kinds & {"zero", "unknown", "swap"} or ((given.period or given.basis) and "discount" not in kinds)
    if (given.kind == "par" and as_swaps) or (given.kind is None and "swap" in kinds):
        years, values = np.array(sorted({series.years: rate for series, rate in rates.items()}.items())).T
        periods, bases = (np.full(len(years), x or np.nan) for x in (given.period, given.basis))
        return ZeroCurve(times=years, rates=zeros_from_swaps(years, values, periods, bases, text, log))
    times: list[float] = []
    zeros: list[float] = []
    for (t, basis), rate in sorted(rates.items()):
        if times and t < times[-1] + 1e-9:
            continue  # two series for one maturity, such as a bill's on both bases
        basis = basis if given.kind is None or (basis, given.kind) == ("discount", "par") else given.kind
        (log.warn if basis in ("likely par", "unknown") else log.note)(messages[basis])
        if not (0 < t <= 200 and -0.5 < rate < 1):
            raise log.error(f"a rate of {rate:.2%} at {t:g} years is beyond any market's. Check that value.")
        if basis == "discount":
            rate = -np.log1p(-rate * t * DAYS_PER_YEAR / 360) / t
        elif basis.endswith("par"):
            rate = np.log1p(rate * t) / t if t <= 0.5 else next_zero(times, zeros, t, rate, 0.5, log)
        times.append(t)
        zeros.append(float(rate))
    return ZeroCurve(times=times, rates=zeros)
