"""QuantLib's barrier options, under the flat rates of one of our models."""

from typing import Any

import numpy as np
import QuantLib as ql

import jaxsir as js

TODAY = ql.Date(2, 1, 2025)
KINDS = [[ql.Barrier.DownOut, ql.Barrier.DownIn], [ql.Barrier.UpOut, ql.Barrier.UpIn]]


def prices(model: Any, contract: js.Barrier, grid: tuple[int, int, int] = (100, 100, 50)) -> np.ndarray:
    """In closed form under `BlackScholes`, and under `Heston` on a grid of so many times, spots and variances."""
    ql.Settings.instance().evaluationDate = TODAY
    days, spot = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(float(model.spot)))
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(x), days)) for x in (model.rates.rate, model.dividend)
    )
    if isinstance(model, js.Heston):
        own = (float(x) for x in (model.v0, model.kappa, model.theta, model.xi, model.rho))
        engine = ql.FdHestonBarrierEngine(ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *own)), *grid, 2)
    else:
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(model.sigma), days))
        engine = ql.AnalyticBarrierEngine(ql.BlackScholesMertonProcess(spot, dividend, rate, vol))

    def one(strike: float, expiry: float, barrier: float, up: bool, knock_in: bool, call: bool, rebate: float) -> float:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
        option = ql.BarrierOption(
            KINDS[up][knock_in], barrier, rebate, payoff, ql.EuropeanExercise(TODAY + round(365 * expiry))
        )
        option.setPricingEngine(engine)
        return option.NPV()

    return np.vectorize(one, otypes=[float])(**dict(contract.items()))
