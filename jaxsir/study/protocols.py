"""How a study picks its days and quotes, and carries a fitted model to the next day."""

import dataclasses
import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.residuals.objective import padded_prices
from jaxsir.calibration.starts.guesses import guess, on_market
from jaxsir.market.chains.dividends import given_dividend
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.rates.curves import given_curve
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.log import ReadingLog
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.flat import as_rates
from jaxsir.models.registry import parse_name
from jaxsir.models.storage import encode
from jaxsir.pricing.curves import zero_rate

PROTOCOLS = ("standard", "he-lin")
_LONGEST_BREAK = dt.timedelta(days=4)  # a weekend and a holiday


class Day(NamedTuple):
    quotes: Quotes
    short_rate: float | None
    """Set if the model is not anchored."""


class Entrant(NamedTuple):
    """One model of a study."""

    name: str
    model: str | EquityModel
    clock: bool

    def start(self, quotes: Quotes) -> EquityModel:
        return guess(self.model, quotes) if isinstance(self.model, str) else self.model

    def fingerprint(self, quotes: Quotes) -> bytes:
        """What a fit depends on beyond its name and jaxsir's code. A user's formulas show in their prices."""
        start = self.start(quotes)
        if all(part.is_builtin() for part in (start, *start.nested())):
            return b"" if isinstance(self.model, str) else repr(encode(start)).encode()
        space = ParameterSpace(start, None, None)
        declared = [(p.name, p.low, p.high, p.declared.scale, p.features) for p in space.free]
        moved = space.build(np.clip(space.start + 0.1 * space.sizes(space.start), space.low, space.high))
        prices = [padded_prices(on_market(model, quotes, True), (quotes.contracts,), None) for model in (start, moved)]
        return repr((encode(start), declared)).encode() + np.array(prices).tobytes()


def entrants(models: Any, clock: bool) -> list[Entrant]:
    found: dict[str, Entrant] = {}
    for model in [models] if isinstance(models, str | EquityModel) else models:
        if isinstance(model, str):
            parse_name(model)
        elif not isinstance(model, EquityModel):
            raise TypeError(f"models holds a {type(model).__name__}: pass names, or equity models to start from.")
        name = model if isinstance(model, str) else type(model).__name__
        if name in found and not isinstance(model, str):
            name = f"{name} {len(found) + 1}"
        found[name] = Entrant(name, model, clock)
    return list(found.values())


def are_a_pair(protocol: str, first: dt.date, second: dt.date) -> bool:
    if protocol == "he-lin":
        return first.weekday() == 2 and (second - first).days == 1
    return second - first <= _LONGEST_BREAK


def prepare(protocol: str, quotes: Quotes, curve: object, dividend: object) -> Day:
    if protocol == "standard":
        return Day(quotes.select_default(), None)
    log = ReadingLog(quotes.source)
    chosen = quotes.select(days=(7, 90), moneyness=(0.9, 1.1), min_price=0.125, side="calls")
    bills = given_curve(curve, "curve", quotes.date, log)
    assert bills is not None  # `study` has asked for one
    bill, given = zero_rate(bills, 0.25), given_dividend(dividend, quotes.date, log)
    if isinstance(given, CashDividends):
        given = as_rates(-4 * np.log1p(-given.worth(as_rates(bill, "curve"), 0.25) / quotes.spot), "dividend")
    paid = 0.0 if given is None else zero_rate(given, 0.25)
    return Day(dataclasses.replace(chosen, dividend=ZeroCurve(times=[1.0], rates=[float(paid)])), float(bill))


def settings(entrant: Entrant, day: Day) -> dict[str, Any]:
    """The arguments of `calibrate`."""
    if day.short_rate is None:
        return {}
    model = entrant.start(day.quotes)
    return {
        "anchor": False,
        "fixed": {f"rates.{model.rates.short_rate_field}": day.short_rate},
        "correlated": model.is_lognormal and model.rates.is_random and not entrant.clock,  # as in He and Lin
    }


def carried_to(model: EquityModel, first: Day, day: Day) -> EquityModel:
    """The fitted parameters, with the next day's spot and rate, and the clock as it stands then."""
    if (clock := model.equity_dynamics.clock) is not None and first.quotes.date and day.quotes.date:
        times = np.asarray(clock.times) - (day.quotes.date - first.quotes.date).days / DAYS_PER_YEAR
        left = times > 0
        model = model.replace(clock=clock.replace(times=times[left], speeds=clock.speeds[left]) if left.any() else None)
    if day.short_rate is not None:
        model = model.replace(rates=model.rates.replace(**{model.rates.short_rate_field: day.short_rate}))
    return on_market(model, day.quotes, anchor=day.short_rate is None)


def bucket(spot: float) -> pl.Expr:
    """He and Lin's classes of spot over strike, named as they are for a call."""
    ratio = spot / pl.col("strike")
    return pl.when(ratio < 0.97).then(pl.lit("otm")).when(ratio <= 1.03).then(pl.lit("atm")).otherwise(pl.lit("itm"))
