"""Bootstraps a zero curve from the rates of swaps, deposits or bonds that are worth par."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsir.market.rates.day_counts import named_basis
from jaxsir.market.tables.log import ReadingLog

_STUB = 0.05  # years. A shorter first period comes from a maturity's business days, and joins the next


def next_zero(
    times: Sequence[float], zeros: Sequence[float], t: float, coupon: float, period: float, log: ReadingLog
) -> float:
    """Return the zero rate at t that prices a bond at par, given the `zeros` at the earlier `times`.

    The curve is interpolated as `ZeroCurve` will interpolate it. Payments count back from t, `period` years apart, and
    each is `coupon` times the years that it covers.
    """
    from scipy.optimize import brentq  # slow to import, and most readers never get here

    dates = t - period * np.arange(max(np.ceil((t - min(_STUB, period / 4)) / period), 1))[::-1]
    flows = coupon * np.diff(dates, prepend=0.0) + (dates == t)

    def excess(zero: float) -> float:
        return float(flows @ np.exp(-dates * np.interp(dates, [*times, t], [*zeros, zero]))) - 1

    if excess(-0.2) * excess(2.0) > 0:
        raise log.error(f"no zero rate gives the {t:g}-year par rate of {coupon:.2%}. Check that value.")
    return brentq(excess, -0.2, 2.0, xtol=1e-16)


def zeros_from_swaps(
    times: Float[np.ndarray, " swaps"],
    rates: Float[np.ndarray, " swaps"],
    periods: Float[np.ndarray, " swaps"],
    bases: Float[np.ndarray, " swaps"],
    text: str,
    log: ReadingLog,
) -> list[float]:
    """Return the zero rates at `times` that reprice the par `rates`. A period or a basis is NaN if it is not given.

    Args:
        text: the titles, headers and labels of the file, which may name the index or the day count.
    """
    log.note("The rates are par rates, bootstrapped so that the curve reprices them. The swaps start today.")
    if np.isnan(periods).any():
        log.note("Their fixed legs pay once a year. For another period add a column, or pass period= to read_curve.")
    if np.isnan(bases).any():
        if (basis := named_basis(text, log)) is None:
            log.warn(
                "The day count of the par rates is not clear, so they accrue on a year of 365 days, as under 30/360. "
                "SOFR and ESTR swaps accrue on 360. Give 360 or 365 with --basis (basis=), or in a column 'basis'."
            )
        bases = np.nan_to_num(bases, nan=basis or 365)
    coupons, zeros = rates * 365 / bases, list[float]()
    for i, period in enumerate(np.nan_to_num(periods, nan=1.0)):
        zeros.append(next_zero(times[:i].tolist(), zeros, times[i], coupons[i], period, log))
    return zeros
