"""How a study picks its days and quotes, and carries a fitted model to the next day."""

import dataclasses
import datetime as dt
from typing import Any, NamedTuple

import polars as pl

from jaxsir.calibration.starts import guess, on_market
from jaxsir.market.curves import given_curve
from jaxsir.market.log import Log
from jaxsir.market.quotes import Quotes
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.pricing.curves import zero_rate

PROTOCOLS = ("standard", "he-lin")
_LONGEST_BREAK = dt.timedelta(days=4)  # a weekend and a holiday


class Day(NamedTuple):
    quotes: Quotes
    short_rate: float | None
    """Set if the model is not anchored."""


def are_a_pair(protocol: str, first: dt.date, second: dt.date) -> bool:
    if protocol == "he-lin":
        return first.weekday() == 2 and (second - first).days == 1
    return second - first <= _LONGEST_BREAK


def prepare(protocol: str, quotes: Quotes, curve: Any, dividend: Any) -> Day:
    if protocol == "standard":
        return Day(quotes.select(days=(7, None), side="otm", band=0.6), None)
    log = Log(quotes.source)
    chosen = quotes.select(days=(7, 90), moneyness=(0.9, 1.1), min_price=0.125, side="calls")
    paid = 0.0 if dividend is None else zero_rate(given_curve(dividend, "dividend", quotes.date, log), 0.25)
    bill = zero_rate(given_curve(curve, "curve", quotes.date, log), 0.25)
    return Day(dataclasses.replace(chosen, dividend=ZeroCurve(times=[1.0], rates=[float(paid)])), float(bill))


def settings(name: str, day: Day) -> dict[str, Any]:
    """The arguments of `calibrate`."""
    if day.short_rate is None:
        return {}
    model = guess(name, day.quotes)
    return {
        "anchor": False,
        "fixed": {f"rates.{model.rates.short_rate_field}": day.short_rate},
        "correlated": model.is_lognormal and model.rates.is_random,  # as in all three models of He and Lin
    }


def carried_to(model: EquityModel, day: Day) -> EquityModel:
    """The fitted parameters, with the next day's spot and rate."""
    if day.short_rate is not None:
        model = model.replace(rates=model.rates.replace(**{model.rates.short_rate_field: day.short_rate}))
    return on_market(model, day.quotes, anchor=day.short_rate is None)


def bucket(spot: float) -> pl.Expr:
    """He and Lin's classes of spot over strike, named as they are for a call."""
    ratio = spot / pl.col("strike")
    return pl.when(ratio < 0.97).then(pl.lit("otm")).when(ratio <= 1.03).then(pl.lit("atm")).otherwise(pl.lit("itm"))
