"""Simulated markets and books, with QuantLib's values of their options."""

import datetime as dt
import functools

import numpy as np
import polars as pl

import jaxsir as js
from benchmarks import peer_american as peer
from tests import support as s

TODAY = dt.date(2030, 1, 2)
EXPIRIES = (dt.date(2030, 1, 18), dt.date(2030, 6, 21), dt.date(2030, 12, 20))


def chain(date=TODAY, spot=100.0, vol=0.3, rate=0.04, dividend=0.0, underlying=None):
    """European quotes at one volatility, as a frame."""
    rows = []
    for expiry in (day for day in EXPIRIES if day > date):
        t = (expiry - date).days / 365
        for strike in spot * np.exp(np.linspace(-0.4, 0.4, 7) * t**0.5):
            for call in (True, False):
                price = np.exp(-rate * t) * s.black(spot * np.exp((rate - dividend) * t), strike, vol**2 * t, call)
                rows.append((date, spot, expiry, strike, "call" if call else "put", float(price)))
    frame = pl.DataFrame(rows, ["date", "spot", "expiry", "strike", "type", "price"], orient="row")
    return frame if underlying is None else frame.with_columns(underlying=pl.lit(underlying))


@functools.cache
def fit(**market):
    return js.calibrate("bs", js.read_quotes(chain(**market), exercise="european"))


def book(*positions, **columns):
    """Each position is a symbol and a quantity."""
    return js.read_book(pl.DataFrame(positions, ["Symbol", "Quantity"], orient="row").with_columns(**columns))


def american(strike, expiry, call, date=TODAY, spot=100.0, vol=0.3, rate=0.04, dividend=0.0):
    if (days := (expiry - date).days) <= 0:
        return max((spot - strike) * (1 if call else -1), 0.0)
    return peer.price(spot, strike, days, rate, dividend, vol, call)


def value(positions, **market):
    """QuantLib's value of each row of a book's table."""
    prices = [
        market.get("spot", 100.0) if kind == "stock" else american(*terms, **market)
        for kind, *terms in positions.select("kind", "strike", "expiry_date", "call").rows()
    ]
    return np.array(prices) * (positions["quantity"] * positions["multiplier"]).to_numpy()
