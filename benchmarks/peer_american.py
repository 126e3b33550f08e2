"""QuantLib's engines for American options and for cash dividends. Nothing here imports jaxsir."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from benchmarks.peer import DAY_COUNT, TODAY, flat

PRECISE = ql.QdFpAmericanEngine.highPrecisionScheme()


def seeded(count: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Strike, days, rate, yield, volatility and call, for a spot of 100."""
    draw = np.random.default_rng(seed)
    days = np.where(draw.random(count) < 0.5, draw.uniform(1, 1825, count), 3650 ** draw.random(count)).round()
    rate, dividend = draw.uniform(0, 0.12, count), draw.uniform(0, 0.12, count) * (draw.random(count) < 0.8)
    strike, sigma = 100 * np.exp(draw.uniform(-0.5, 0.5, count)), 0.05 * 20 ** draw.random(count)
    return strike, days, rate, dividend, sigma, draw.random(count) < 0.5


def process(spot: float, rates: Any, dividends: Any, sigma: float) -> Any:
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAY_COUNT))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), dividends, rates, surface)


def vanilla(strike: float, days: int, call: bool, american: bool = True) -> Any:
    exercise = ql.AmericanExercise(TODAY, TODAY + int(days)) if american else ql.EuropeanExercise(TODAY + int(days))
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike)), exercise)


def option(spot: float, strike: float, days: int, r: float, q: float, sigma: float, call: bool, scheme: Any) -> Any:
    result = vanilla(strike, days, call)
    result.setPricingEngine(ql.QdFpAmericanEngine(process(spot, flat(r), flat(q), sigma), scheme))
    return result


def price(spot: float, strike: float, days: int, r: float, q: float, sigma: float, call: bool) -> float:
    return option(spot, strike, days, r, q, sigma, call, PRECISE).NPV()


def on_a_grid(contract: Any, stock: Any, dividends: Mapping[int, float], steps: int = 500) -> float:
    """With cash dividends by day. The error of early exercise is of first order in time, and is extrapolated away."""
    schedule = ql.DividendVector([TODAY + day for day in dividends], list(dividends.values()))
    values = []
    for count in (steps, 2 * steps):
        contract.setPricingEngine(ql.FdBlackScholesVanillaEngine(stock, schedule, count, 8 * steps // 5))
        values.append(contract.NPV())
    return 2 * values[1] - values[0]
