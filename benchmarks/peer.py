"""QuantLib, set up for the same work as ours. Nothing here imports jaxsir."""

import functools
import itertools
import timeit
from collections.abc import Callable, Iterator, Sequence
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


def _heston_engines() -> Iterator[tuple[str, Callable[[Any], Any]]]:
    """The name of an engine ends in its size, and each family is listed from the cheapest up."""
    analytic, orders = ql.AnalyticHestonEngine, (16, 24, 32, 48, 64, 96, 128, 144, 160, 192)
    for n in orders:
        yield f"AnalyticHestonEngine, {n}", lambda model, n=n: analytic(model, n)
    for formula in ("AndersenPiterbarg", "AndersenPiterbargOptCV", "AngledContour", "AngledContourNoCV", "OptimalCV"):
        for rule, n in itertools.product(("gaussLaguerre", "gaussLegendre"), orders):
            yield (
                f"AnalyticHestonEngine, {formula}, {rule}, {n}",
                lambda model, formula=formula, rule=rule, n=n: analytic(
                    model, getattr(analytic, formula), getattr(ql.FourierIntegration, rule)(n), 1e-9
                ),
            )
    yield "ExponentialFittingHestonEngine, 64", ql.ExponentialFittingHestonEngine
    for width, n in itertools.product((16, 20, 25), (128, 256, 512, 1024)):
        yield f"COSHestonEngine, {width}, {n}", lambda model, width=width, n=n: ql.COSHestonEngine(model, width, n)


HESTON_ENGINES = dict(_heston_engines())


def fastest_heston_engine(model: Any, options: Sequence[Any], accuracy: float) -> tuple[str, np.ndarray]:
    """The name of the fastest engine that prices every option to `accuracy`, and the exact prices."""
    exact, seconds = pricer(options, ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))(), {}
    for _, family in itertools.groupby(HESTON_ENGINES, lambda name: name.rpartition(",")[0]):
        for name in family:
            build = HESTON_ENGINES[name]
            if np.abs(pricer(options[::20], build(model))() - exact[::20]).max() > accuracy:
                continue
            run = pricer(options, build(model))
            if np.abs(run() - exact).max() <= accuracy:
                seconds[name] = min(timeit.repeat(run, number=1, repeat=3))
                break
    return min(seconds, key=seconds.__getitem__), exact


def market(spot: float, table: Any) -> tuple[np.ndarray, Any, Any]:
    """The days to each expiry, and the curves of rates and dividends.

    `table` maps expiry (whole days, in years), strike, forward, discount and implied_vol to arrays.
    """
    days = np.round(365 * np.asarray(table["expiry"])).astype(int)
    nodes, first = np.unique(days, return_index=True)
    discounts, forwards = np.asarray(table["discount"])[first], np.asarray(table["forward"])[first]
    return days, curve(nodes, discounts), curve(nodes, discounts * forwards / spot)


def heston_fitter(
    spot: float, table: Any, start: Sequence[float], engine: str
) -> Callable[[], tuple[float, list[float]]]:
    """A function that fits Heston to out-of-the-money quotes by price, and returns the MSE and the parameters."""
    days, rates, dividends = market(spot, table)
    model = ql.HestonModel(heston_process(spot, rates, dividends, start))
    pricing, initial = HESTON_ENGINES[engine](model), model.params()
    helpers = _helpers(spot, table, days, rates, dividends, pricing)

    def run() -> tuple[float, list[float]]:
        return _fitted(model, initial, helpers), [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]

    return run


def bates_model(spot: float, rates: Any, dividends: Any, parameters: Sequence[float]) -> Any:
    """`parameters` are those of `heston_process`, then the intensity, mean and deviation of the jumps."""
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BatesModel(ql.BatesProcess(rates, dividends, quote, *map(float, parameters)))


def bates_fitter(spot: float, table: Any, start: Sequence[float], order: int) -> Callable[[], float]:
    """A function that fits Bates's model by price, and returns the MSE."""
    days, rates, dividends = market(spot, table)
    model = bates_model(spot, rates, dividends, start)
    helpers = _helpers(spot, table, days, rates, dividends, ql.BatesEngine(model, order))
    return functools.partial(_fitted, model, model.params(), helpers)


def _helpers(spot: float, table: Any, days: np.ndarray, rates: Any, dividends: Any, engine: Any) -> list[Any]:
    helpers = []
    for day, strike, vol in zip(days, table["strike"], table["implied_vol"], strict=True):
        terms = ql.Period(int(day), ql.Days), ql.NullCalendar(), spot, strike, ql.QuoteHandle(ql.SimpleQuote(vol))
        helpers.append(ql.HestonModelHelper(*terms, rates, dividends, ql.BlackCalibrationHelper.PriceError))
        helpers[-1].setPricingEngine(engine)
    return helpers


def _fitted(model: Any, initial: Any, helpers: Sequence[Any]) -> float:
    model.setParams(initial)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    return float(np.mean([helper.calibrationError() ** 2 for helper in helpers]))
