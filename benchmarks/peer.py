"""QuantLib, set up for the same work as ours. Nothing here imports jaxsir."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

TODAY = ql.Date(15, 1, 2025)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def curve(days: Sequence[int], discounts: Sequence[float]) -> Any:
    dates = [TODAY, *(TODAY + int(day) for day in days)]
    result = ql.DiscountCurve(dates, [1.0, *map(float, discounts)], DAY_COUNT)
    result.enableExtrapolation()
    return ql.YieldTermStructureHandle(result)


def heston_process(spot: float, rates: Any, dividends: Any, parameters: Sequence[float]) -> Any:
    """`parameters` are v0, kappa, theta, xi and rho."""
    return ql.HestonProcess(rates, dividends, ql.QuoteHandle(ql.SimpleQuote(spot)), *map(float, parameters))


def calls(strikes: np.ndarray, days: np.ndarray) -> list[Any]:
    return [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, float(k)), ql.EuropeanExercise(TODAY + int(day)))
        for k, day in zip(strikes, days, strict=True)
    ]


def pricer(options: Sequence[Any], engine: Any) -> Callable[[], np.ndarray]:
    """A function that prices the options afresh. Building them is left out of it."""
    for option in options:
        option.setPricingEngine(engine)

    def run() -> np.ndarray:
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return run


def heston_fitter(spot: float, table: Any, start: Sequence[float]) -> Callable[[], tuple[float, list[float]]]:
    """A function that fits Heston to out-of-the-money quotes by price, and returns the MSE and the parameters.

    `table` maps expiry (whole days, in years), strike, forward, discount and implied_vol to arrays.
    """
    days = np.round(365 * np.asarray(table["expiry"])).astype(int)
    nodes, first = np.unique(days, return_index=True)
    discounts, forwards = np.asarray(table["discount"])[first], np.asarray(table["forward"])[first]
    rates, dividends = curve(nodes, discounts), curve(nodes, discounts * forwards / spot)
    model = ql.HestonModel(heston_process(spot, rates, dividends, start))
    engine, initial, helpers = ql.AnalyticHestonEngine(model), model.params(), []
    for day, strike, vol in zip(days, table["strike"], table["implied_vol"], strict=True):
        terms = (
            ql.Period(int(day), ql.Days),
            ql.NullCalendar(),
            spot,
            strike,
            ql.QuoteHandle(ql.SimpleQuote(vol)),
        )
        helpers.append(ql.HestonModelHelper(*terms, rates, dividends, ql.BlackCalibrationHelper.PriceError))
        helpers[-1].setPricingEngine(engine)

    def run() -> tuple[float, list[float]]:
        model.setParams(initial)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
        mse = float(np.mean([helper.calibrationError() ** 2 for helper in helpers]))
        return mse, [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]

    return run
