"""Fit the rates and forwards at which American calls and puts near the money have the same volatility.

Each Gauss-Newton step fits a rate and a forward for every expiry, with a volatility for every strike. An expiry says
little about its own rate, the less the shorter it is, so the rates are pooled as a random walk.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.chains.american.pairs import CarryEstimate, Known, NearPairs, near_the_money
from jaxsir.market.chains.american.premiums import Stock
from jaxsir.market.chains.american.regression import CarryRegression, pooled_rates
from jaxsir.market.tables.log import ReadingLog

_MISFIT = 0.002  # the error in a log discount factor from assuming a constant volatility and yield
_PER_LUMP = 5.0  # the further error for each unit of `_dividend_lumpiness`
_MOST_VOL_GAP = 0.005  # a wider gap between the volatilities of calls and puts gets a warning
_REMEDY = "Pass --curve (curve=), and check or pass --dividend (dividend=), best as ex-dates and amounts."
_NEAR_EXPIRY = 0.1  # up to this many years, an expiry's quotes may correct the spot
_BUMP = 1e-4  # the step of the finite differences


class Carry(NamedTuple):
    """The discount factors and forwards that were fitted to American options."""

    discounts: Float[np.ndarray, " expiries"]
    forwards: Float[np.ndarray, " expiries"]
    """A fitted forward is NaN for an expiry without a call and a put at one strike."""
    stock: Stock
    """The stock at the spot that the options imply."""
    rate_errors: Float[np.ndarray, " expiries"]
    """The standard deviations of the zero rates, which are zero if the rates were given."""


def fit_carry(rows: pl.DataFrame, times: Float[np.ndarray, " expiries"], known: Known, log: ReadingLog) -> Carry | None:
    """Return the carry that American quotes imply, or None if no strike has both a call and a put with time value.

    `rows` needs the columns expiry, strike, call, american, bid, ask and price. `times` holds its expiries, in order.
    """
    table = near_the_money(rows, known.stock)
    if table.is_empty():
        return None
    pairs = NearPairs.of(table, times)
    slot, nearest = pairs.slot, pairs.slot[0]
    estimate = pairs.first_estimate(times, known)

    # A yield does not see that calls in the money are exercised before a dividend. So forwards are set at the money.
    log_moneyness = np.log(pairs.strike / pairs.coarse_forward)
    closeness = 1 / (1 + 4 * log_moneyness**2 / (pairs.coarse_vol**2 * pairs.expiry)) ** 2
    step_size, rate_errors = np.inf, np.zeros(len(times))
    for _ in range(12):
        sigma, rates, log_forwards = estimate
        discounts, forwards = estimate.curves(times, known)
        stock = _stock_at_quote_time(known.stock, rows, times[nearest], discounts[nearest] * forwards[nearest])
        (prices,) = pairs.model_prices(stock, [estimate], times, known)
        error = (prices - pairs.price) / pairs.width
        if step_size > 5e-3:  # smaller steps hardly change the slopes
            vega, by_rate, by_forward = _slopes(pairs, stock, estimate, prices, times, known)

        # Each pair's volatility takes up the part of its two errors along the vega. The carry must explain the rest.
        vega_norm = np.hypot(*vega) + 1e-6
        residual, per_rate, per_forward = (
            (x[0] * vega[1] - x[1] * vega[0]) / vega_norm for x in (error, by_rate, by_forward)
        )
        regression = CarryRegression(slot, len(times), residual, per_rate, per_forward)
        d_rates = 0 * rates
        if known.discounts is None:
            d_rates, rate_errors = _pooled_rate_steps(regression, estimate, stock.spot, times, known)
        d_forwards = regression.forward_steps(d_rates, closeness)
        error += by_rate * d_rates[slot] + by_forward * d_forwards[slot]
        d_sigma = np.clip(-(error * vega).sum(0) / vega_norm**2, -0.3 * sigma, 0.5 * sigma)

        estimate = CarryEstimate(sigma + d_sigma, rates + d_rates, log_forwards + d_forwards)
        vol_step = np.quantile(abs(d_sigma / estimate.sigma), 0.9) / 10
        step_size = float(max(abs(d_rates * times).max(), abs(d_forwards).max(), vol_step))
        if step_size < 1e-4:
            break

    found = Carry(*estimate.curves(times, known), stock, rate_errors)
    if abs(d_forwards).max() > 2e-3:
        log.warn(f"The rates and forwards of these American options did not settle. {_REMEDY}")
    if known.discounts is None:
        _check_rates(estimate.rates, rate_errors[slot], log)
    if known.prepaid is None:
        _check_forwards(times, found, log)
    _check_residuals(pairs, residual, times, log)
    return found


def _slopes(
    pairs: NearPairs,
    stock: Stock,
    estimate: CarryEstimate,
    prices: Float[np.ndarray, "2 pairs"],
    times: Float[np.ndarray, " expiries"],
    known: Known,
) -> Float[np.ndarray, "3 2 pairs"]:
    """Return the derivatives of the prices, over their widths, in the volatility, the rate and the log forward.

    They are finite differences under a dividend yield, which needs no grid. `prices` are the model's at `estimate`.
    """
    under_a_yield = Stock(stock.spot)
    if stock.dividends is not None:
        (prices,) = pairs.model_prices(under_a_yield, [estimate], times, known)
    bumped = [
        estimate._replace(sigma=estimate.sigma + _BUMP),
        estimate._replace(rates=estimate.rates + _BUMP),
        estimate._replace(log_forwards=estimate.log_forwards + _BUMP),
    ]
    return (pairs.model_prices(under_a_yield, bumped, times, known) - prices) / (_BUMP * pairs.width)


def _pooled_rate_steps(
    regression: CarryRegression,
    estimate: CarryEstimate,
    spot: float,
    times: Float[np.ndarray, " expiries"],
    known: Known,
) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
    """Return the steps of the rates once the expiries are pooled, and the standard deviations of the pooled rates."""
    own_steps, precision = regression.rate_steps()
    lumpiness = 0.0
    if known.prepaid is None:
        lumpiness = _dividend_lumpiness(times, estimate.log_forwards - estimate.rates * times - np.log(spot))
    model_error = np.hypot(_MISFIT, _PER_LUMP * lumpiness) / times
    pooled, errors = pooled_rates(times, estimate.rates + own_steps, 1 / (1 / precision + model_error**2))
    return np.clip(pooled - estimate.rates, -0.03, 0.03), errors


def _dividend_lumpiness(times: Float[np.ndarray, " expiries"], log_prepaid: Float[np.ndarray, " expiries"]) -> float:
    """Return the most by which ln(prepaid forward / spot) strays from the line between its neighbouring expiries."""
    is_known = np.isfinite(log_prepaid)
    t, y = np.r_[0.0, times[is_known]], np.r_[0.0, log_prepaid[is_known]]
    line = y[:-2] + (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
    return float(np.max(abs(y[1:-1] - line), initial=0.0))


def _check_rates(rates: Float[np.ndarray, " expiries"], errors: Float[np.ndarray, " pairs"], log: ReadingLog) -> None:
    """Note where the rates come from, and warn if they are implausible or even their least standard error is large."""
    log.note("Discount factors come from calls and puts near the money, with early exercise allowed for.")
    if rates.min() < -0.015 or rates.max() > 0.15 or np.ptp(rates) > 0.03:
        log.warn(f"These American options imply odd rates, from {rates.min():.1%} to {rates.max():.1%}. {_REMEDY}")
    elif errors.min() > 0.0075:
        log.warn(
            f"These American options fix the rates only loosely: about {rates[-1]:.1%}, give or take "
            f"{2 * errors.min():.1%}. {_REMEDY}"
        )


def _check_forwards(times: Float[np.ndarray, " expiries"], found: Carry, log: ReadingLog) -> None:
    """Warn if the prepaid forward rises with the expiry, since dividends and borrowing costs can only lower it."""
    log_prepaid = np.log(found.discounts * found.forwards / found.stock.spot)
    least_so_far = np.fmin.accumulate(np.r_[0.0, log_prepaid])[:-1]
    rises = log_prepaid - least_so_far > 0.005 + 0.01 * times
    if rises.any():
        log.warn(
            f"The forward at {times[rises][0]:.2f} years implies a negative dividend, so some quotes may be stale. "
            + _REMEDY
        )


def _check_residuals(
    pairs: NearPairs, residual: Float[np.ndarray, " pairs"], times: Float[np.ndarray, " expiries"], log: ReadingLog
) -> None:
    """Warn if calls and puts still differ in volatility at some expiry. `residual` is in units of the spreads."""
    beyond_spreads = (abs(residual) - 0.5) * np.hypot(*pairs.width)
    at_the_money_vega = 0.4 * pairs.coarse_forward * np.sqrt(pairs.expiry)
    vol_gaps = beyond_spreads / at_the_money_vega
    widest, expiry = max((np.median(vol_gaps[pairs.slot == i]), times[i]) for i in np.unique(pairs.slot))
    if widest > _MOST_VOL_GAP:
        log.warn(
            f"At {expiry:.2f} years no forward gives calls and puts the same volatility, as when a large dividend is "
            f"missing or wrong. {_REMEDY}"
        )


def _stock_at_quote_time(stock: Stock | None, rows: pl.DataFrame, t: float, prepaid: float) -> Stock:
    """Return the stock at the spot that the quotes imply, since a file's spot is often of another moment.

    If the first expiry `t` is near, the spot is at least its `prepaid` forward, and at most strike plus price of its
    calls in the money. Without a stock, that prepaid forward is the spot.
    """
    if stock is None:
        return Stock(float(prepaid))
    if t > _NEAR_EXPIRY:
        return stock
    calls = rows.filter("call", pl.col("expiry") == t, pl.col("strike") < prepaid)
    ceiling = np.quantile(calls["strike"] + calls["price"], 0.25) if len(calls) else np.inf
    return stock._replace(spot=float(max(min(stock.spot, ceiling), prepaid)))
