"""A protocol says how a study picks its days and quotes, and carries a fitted model to the next day."""

import dataclasses
import datetime as dt
from collections.abc import Iterable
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
    """One day's selected quotes."""

    quotes: Quotes
    short_rate: float | None
    """Today's short rate is fixed at this value. It is None if the model is anchored to the day's curve instead."""


class Entrant(NamedTuple):
    """One model of a study: its name in the tables, its name or starting point, and whether a clock is fitted."""

    name: str
    model: str | EquityModel
    clock: bool

    def start(self, quotes: Quotes) -> EquityModel:
        """Return the given starting model, or for a name a guess from the quotes."""
        return guess(self.model, quotes) if isinstance(self.model, str) else self.model

    def fingerprint(self, quotes: Quotes) -> bytes:
        """Return bytes that identify what a fit depends on, beyond the model's name and jaxsir's code.

        A user's formulas are identified by the prices that they give at two sets of parameters.
        """
        start = self.start(quotes)
        if all(part.is_builtin() for part in (start, *start.nested())):
            return b"" if isinstance(self.model, str) else repr(encode(start)).encode()
        space = ParameterSpace(start, None, None)
        declared = [(p.name, p.low, p.high, p.declared.scale, p.features) for p in space.free]
        moved = space.build(np.clip(space.start + 0.1 * space.sizes(space.start), space.low, space.high))
        prices = [padded_prices(on_market(model, quotes, True), (quotes.contracts,), None) for model in (start, moved)]
        return repr((encode(start), declared)).encode() + np.array(prices).tobytes()


def entrants(models: str | EquityModel | Iterable[str | EquityModel], clock: bool) -> list[Entrant]:
    """Return an `Entrant` for each name or model. A repeated name counts once, and a repeated class is numbered."""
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
    """Return whether the protocol fits on the first date and tests on the second."""
    if protocol == "he-lin":
        return first.weekday() == 2 and (second - first).days == 1
    return second - first <= _LONGEST_BREAK


def prepare(protocol: str, quotes: Quotes, curve: object, dividend: object) -> Day:
    """Return the quotes that the protocol keeps for one day, and the short rate if the protocol fixes it.

    Under he-lin, that rate is the three-month rate of `curve`, and the dividend becomes a flat three-month yield.
    """
    if protocol == "standard":
        return Day(quotes.select_default(), None)
    log = ReadingLog(quotes.source)
    chosen = quotes.select(days=(7, 90), moneyness=(0.9, 1.1), min_price=0.125, side="calls")
    bills = given_curve(curve, "curve", quotes.date, log)
    assert bills is not None  # `study` has asked for one
    bill_rate = zero_rate(bills, 0.25)
    given = given_dividend(dividend, quotes.date, log)
    if isinstance(given, CashDividends):
        present_value = given.worth(as_rates(bill_rate, "curve"), 0.25)
        given = as_rates(-4 * np.log1p(-present_value / quotes.spot), "dividend")
    dividend_yield = 0.0 if given is None else zero_rate(given, 0.25)
    flat_yield = ZeroCurve(times=[1.0], rates=[float(dividend_yield)])
    return Day(dataclasses.replace(chosen, dividend=flat_yield), float(bill_rate))


def settings(entrant: Entrant, day: Day) -> dict[str, Any]:
    """Return the keyword arguments that the protocol adds to `calibrate` for this model and day."""
    if day.short_rate is None:
        return {}
    model = entrant.start(day.quotes)
    return {
        "anchor": False,
        "fixed": {f"rates.{model.rates.short_rate_field}": day.short_rate},
        "correlated": model.is_lognormal and model.rates.is_random and not entrant.clock,  # as in He and Lin
    }


def carried_to(model: EquityModel, first: Day, day: Day) -> EquityModel:
    """Return the model fitted on `first`, with the spot and rates of `day`, and its clock moved on to that day."""
    clock = model.equity_dynamics.clock
    if clock is not None and first.quotes.date and day.quotes.date:
        elapsed = (day.quotes.date - first.quotes.date).days / DAYS_PER_YEAR
        times = np.asarray(clock.times) - elapsed
        is_ahead = times > 0
        remaining = clock.replace(times=times[is_ahead], speeds=clock.speeds[is_ahead]) if is_ahead.any() else None
        model = model.replace(clock=remaining)
    if day.short_rate is not None:
        model = model.replace(rates=model.rates.replace(**{model.rates.short_rate_field: day.short_rate}))
    return on_market(model, day.quotes, anchor=day.short_rate is None)


def bucket(spot: float) -> pl.Expr:
    """Return an expression for He and Lin's moneyness class, from the column `strike`.

    The classes "otm", "atm" and "itm" go by spot over strike, and are named as they are for a call.
    """
    ratio = spot / pl.col("strike")
    return pl.when(ratio < 0.97).then(pl.lit("otm")).when(ratio <= 1.03).then(pl.lit("atm")).otherwise(pl.lit("itm"))
