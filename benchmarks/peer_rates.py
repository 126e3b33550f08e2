"""QuantLib's rate options, on a calendar whose years are whole. Nothing here imports jaxsir."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from benchmarks.peer import TODAY

YEARS = ql.Thirty360(ql.Thirty360.BondBasis)
_CALENDAR = ql.NullCalendar()


def _months(years: float) -> Any:
    return ql.Period(round(12 * years), ql.Months)


def day(years: float) -> Any:
    """For a whole number of months."""
    return TODAY + _months(years)


def curve(discount: Callable[[np.ndarray], Any]) -> Any:
    """It has those discount factors at the end of every month."""
    times = np.arange(12 * 62) / 12
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve([*map(day, times)], np.asarray(discount(times)).tolist(), YEARS)
    )


def _index(rates: Any, period: float) -> Any:
    return ql.IborIndex("rate", _months(period), 0, ql.USDCurrency(), _CALENDAR, ql.Unadjusted, False, YEARS, rates)


def bootstrapped(years: Sequence[int], quotes: Sequence[float], period: float) -> Any:
    """From par swaps that start today. Zero rates are linear in time, and constant before the first."""
    terms = _CALENDAR, round(1 / period), ql.Unadjusted, YEARS, _index(ql.YieldTermStructureHandle(), period)
    swaps = [ql.SwapRateHelper(quote, _months(t), *terms) for t, quote in zip(years, quotes, strict=True)]
    return ql.PiecewiseLinearZero(TODAY, swaps, YEARS)


def _schedule(start: float, end: float, period: float) -> Any:
    rules = ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, False
    return ql.Schedule(day(start), day(end), _months(period), _CALENDAR, *rules)


def swaption(
    rates: Any, strike: float, expiry: float, tenor: float, period: float, payer: bool = True, bermudan: bool = False
) -> Any:
    dates, side = _schedule(expiry, expiry + tenor, period), ql.Swap.Payer if payer else ql.Swap.Receiver
    swap = ql.VanillaSwap(side, 1.0, dates, strike, YEARS, dates, _index(rates, period), 0.0, YEARS)
    swap.setPricingEngine(ql.DiscountingSwapEngine(rates))
    return ql.Swaption(swap, ql.BermudanExercise([*dates][:-1]) if bermudan else ql.EuropeanExercise(day(expiry)))


def cap(rates: Any, strike: float, start: float, maturity: float, period: float, floor: bool = False) -> Any:
    leg = ql.IborLeg([1.0], _schedule(start, maturity, period), _index(rates, period), YEARS, ql.Unadjusted)
    return (ql.Floor if floor else ql.Cap)(leg, [strike])


def value(instrument: Any, engine: Any) -> float:
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def gsr(rates: Any, kappa: float, changes_at: Sequence[float], values: Sequence[float]) -> Any:
    """For swaps that end within 30 years. A later numeraire moves the state off its grid."""
    vols, speed = ([ql.QuoteHandle(ql.SimpleQuote(x)) for x in each] for each in (values, [kappa]))
    return ql.Gsr(rates, [*map(day, changes_at)], vols, speed, 30.0)


def swaption_fitter(rates: Any, table: Any, model: Any, engine: Any) -> Callable[[], float]:
    """A function that fits the model by price from where it is now, and returns the MSE.

    `table` maps start, maturity, strike and normal_vol to sequences. The swaps pay yearly.
    """
    helpers, initial = [], model.params()
    for start, end, strike, vol in zip(*(table[x] for x in ("start", "maturity", "strike", "normal_vol")), strict=True):
        quote = ql.SimpleQuote(vol * (365 * start / (day(start) - TODAY)) ** 0.5)  # the helper counts actual days
        terms = _months(start), _months(end - start), ql.QuoteHandle(quote), _index(rates, 1.0)
        legs = _months(1.0), YEARS, YEARS, rates
        helpers.append(ql.SwaptionHelper(*terms, *legs, ql.BlackCalibrationHelper.PriceError, strike, 1.0, ql.Normal))
        helpers[-1].setPricingEngine(engine)

    def run() -> float:
        model.setParams(initial)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(1000, 100, 1e-8, 1e-8, 1e-8))
        return float(np.mean([helper.calibrationError() ** 2 for helper in helpers]))

    return run
