"""Fit the rates and forwards at which American calls and puts near the money have the same volatility.

Each Gauss-Newton step fits a rate and a forward for every expiry, with a volatility for every strike. An expiry says
little about its own rate, the less the shorter it is, so the rates are pooled as a random walk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxsir.market.chains.american.premiums import OptionTerms, Stock
from jaxsir.market.tables.log import ReadingLog

# The strikes that are fitted, in standard deviations from the forward. Higher ones are left out, since the premium of
# a put in the money depends on the skew, and biases the rate.
_BAND = (-2.0, 0.1)
_MOST_PAIRS, _LEAST_PAIRS = 12, 4  # for each expiry
# The prior of the rates: its mean, its standard deviation, and the standard deviation of its random walk over a year.
_USUAL_RATE, _RATE_RANGE, _RATE_WALK = 0.03, 0.1, 0.007
_MISFIT = 0.002  # the error in a log discount factor from assuming a constant volatility and yield
_PER_LUMP = 5.0  # the further error for each unit of `_dividend_lumpiness`
_MOST_VOL_GAP = 0.005  # a wider gap between the volatilities of calls and puts gets a warning
_REMEDY = "Pass --curve (curve=), and check or pass --dividend (dividend=), best as ex-dates and amounts."
_NEAR_EXPIRY = 0.1  # up to this many years, an expiry's quotes may correct the spot
_BUMP = 1e-4  # the step of the finite differences


class Known(NamedTuple):
    """The parts of the carry that are given. Each is None if it is to be fitted."""

    stock: Stock | None
    discounts: Float[np.ndarray, " expiries"] | None
    prepaid: Callable[[Float[np.ndarray, " expiries"]], Float[np.ndarray, " expiries"]] | None
    """Maps the discount factors to the prepaid forwards, which are the forwards times the discount factors."""


class Carry(NamedTuple):
    """The discount factors and forwards that were fitted to American options."""

    discounts: Float[np.ndarray, " expiries"]
    forwards: Float[np.ndarray, " expiries"]
    """A fitted forward is NaN for an expiry without a call and a put at one strike."""
    stock: Stock
    """The stock at the spot that the options imply."""
    rate_errors: Float[np.ndarray, " expiries"]
    """The standard deviations of the zero rates, which are zero if the rates were given."""


class _CarryEstimate(NamedTuple):
    """The unknowns of the fit at one Gauss-Newton step."""

    sigma: Float[np.ndarray, " pairs"]
    rates: Float[np.ndarray, " expiries"]
    log_forwards: Float[np.ndarray, " expiries"]

    def curves(
        self, times: Float[np.ndarray, " expiries"], known: Known
    ) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
        """Return the discount factors and the forwards. Known dividends take the place of `log_forwards`."""
        discounts = np.exp(-self.rates * times)
        if known.prepaid is None:
            return discounts, np.exp(self.log_forwards)
        return discounts, known.prepaid(discounts) / discounts


class _NearPairs(NamedTuple):
    """Pairs of a call and a put at one strike near the money. An axis of length 2 holds the call and then the put."""

    slot: Int[np.ndarray, " pairs"]
    """The index of each pair's expiry among all the expiries."""
    expiry: Float[np.ndarray, " pairs"]
    strike: Float[np.ndarray, " pairs"]
    coarse_forward: Float[np.ndarray, " pairs"]
    coarse_vol: Float[np.ndarray, " pairs"]
    price: Float[np.ndarray, "2 pairs"]
    width: Float[np.ndarray, "2 pairs"]
    """The bid-ask spreads, plus a little so that none is zero."""
    american: Bool[np.ndarray, "2 pairs"]

    @classmethod
    def of(cls, table: pl.DataFrame, times: Float[np.ndarray, " expiries"]) -> "_NearPairs":
        """Return the pairs in a table from `_near_the_money`. `times` holds all the expiries, in order."""
        slot = np.searchsorted(times, table["expiry"].to_numpy())
        strike, forward, vol = table.select("strike", "coarse_forward", "coarse_vol").to_numpy().T
        price = table.select("price", "price_right").to_numpy().T
        width = table.select("width", "width_right").to_numpy().T
        american = table.select("american", "american_right").to_numpy().T
        return cls(slot, times[slot], strike, forward, vol, price, width, american)

    def first_estimate(self, times: Float[np.ndarray, " expiries"], known: Known) -> _CarryEstimate:
        """Return the start of the fit, with Black's volatility of the option out of the money at each strike."""
        is_call = self.strike > self.coarse_forward
        undiscounted = np.ones(len(self.slot))
        options = OptionTerms(self.strike, self.expiry, is_call, self.american[0], undiscounted, self.coarse_forward)
        sigma = options.black_vol(np.where(is_call, self.price[0], self.price[1]))
        rates = np.full(len(times), _USUAL_RATE) if known.discounts is None else -np.log(known.discounts) / times
        log_forwards = np.full(len(times), np.nan)
        log_forwards[self.slot] = np.log(self.coarse_forward)
        return _CarryEstimate(np.where(sigma > 0, sigma, self.coarse_vol), rates, log_forwards)

    def model_prices(
        self, stock: Stock, estimates: list[_CarryEstimate], times: Float[np.ndarray, " expiries"], known: Known
    ) -> Float[np.ndarray, "estimates 2 pairs"]:
        """Return the prices of the calls and puts, with early exercise, under each of several estimates."""
        count = len(estimates)
        curves = [estimate.curves(times, known) for estimate in estimates]
        options = OptionTerms(
            strike=np.tile(self.strike, 2 * count),
            expiry=np.tile(self.expiry, 2 * count),
            call=np.tile(np.repeat([True, False], len(self.slot)), count),
            american=np.tile(self.american.ravel(), count),
            discount=np.concatenate([np.tile(discounts[self.slot], 2) for discounts, _ in curves]),
            forward=np.concatenate([np.tile(forwards[self.slot], 2) for _, forwards in curves]),
        )
        sigma = np.concatenate([np.tile(estimate.sigma, 2) for estimate in estimates])
        return stock.european_and_premium(options, sigma).sum(0).reshape(count, 2, -1)


def fit_carry(rows: pl.DataFrame, times: Float[np.ndarray, " expiries"], known: Known, log: ReadingLog) -> Carry | None:
    """Return the carry that American quotes imply, or None if no strike has both a call and a put with time value.

    `rows` needs the columns expiry, strike, call, american, bid, ask and price. `times` holds its expiries, in order.
    """
    table = _near_the_money(rows, known.stock)
    if table.is_empty():
        return None
    pairs = _NearPairs.of(table, times)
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
        regression = _CarryRegression(slot, len(times), residual, per_rate, per_forward)
        d_rates = 0 * rates
        if known.discounts is None:
            d_rates, rate_errors = _pooled_rate_steps(regression, estimate, stock.spot, times, known)
        d_forwards = regression.forward_steps(d_rates, closeness)
        error += by_rate * d_rates[slot] + by_forward * d_forwards[slot]
        d_sigma = np.clip(-(error * vega).sum(0) / vega_norm**2, -0.3 * sigma, 0.5 * sigma)

        estimate = _CarryEstimate(sigma + d_sigma, rates + d_rates, log_forwards + d_forwards)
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
    pairs: _NearPairs,
    stock: Stock,
    estimate: _CarryEstimate,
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
    regression: "_CarryRegression",
    estimate: _CarryEstimate,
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
    pairs: _NearPairs, residual: Float[np.ndarray, " pairs"], times: Float[np.ndarray, " expiries"], log: ReadingLog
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


def _near_the_money(rows: pl.DataFrame, stock: Stock | None) -> pl.DataFrame:
    """Return a row for each of the pairs of a call and a put that are fitted, sorted by expiry and strike.

    The columns are expiry and strike; the call's american, price and width; the put's, with the suffix "_right"; and
    the expiry's coarse_forward and coarse_vol.
    """
    spread = (pl.col("ask") - pl.col("bid")).fill_null(0.0)
    quotes = rows.select(
        "expiry", "strike", "call", "american", "price", width=spread + 1e-5 * pl.col("strike").median()
    )
    pairs = quotes.filter("call").join(quotes.filter(~pl.col("call")), on=["expiry", "strike"]).sort("expiry", "strike")
    chosen = [pairs.clear()]
    for (t,), group in pairs.group_by("expiry", maintain_order=True):
        strike, call, put = (group[name].to_numpy() for name in ("strike", "price", "price_right"))
        nearest = np.argsort(abs(call - put))[:3]
        forward = np.median((strike + call - put)[nearest])
        # At the money, an option is worth about 0.4 times the forward times the standard deviation of the log price.
        deviation = max(np.median(np.sqrt(call * put)[nearest]) / (0.4 * forward), 1e-3) if forward > 0 else np.nan
        distance = np.log(strike / abs(forward)) / deviation
        spot = forward if stock is None else stock.spot
        has_time_value = np.minimum(call - (spot - strike), put - (strike - spot)) > 0.02 * deviation * spot
        inside = np.flatnonzero(has_time_value & (distance > _BAND[0]) & (distance < _BAND[1]))
        if len(inside) < _LEAST_PAIRS:
            inside = np.flatnonzero(has_time_value)[np.argsort(abs(distance[has_time_value]))[:_LEAST_PAIRS]]
        thinned = np.unique(np.linspace(0, len(inside) - 1, min(len(inside), _MOST_PAIRS)).round().astype(int))
        chosen.append(group[inside[thinned]].with_columns(coarse_forward=forward, coarse_vol=deviation / np.sqrt(t)))
    return pl.concat(chosen, how="diagonal")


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


class _CarryRegression:
    """Robust least squares of `residual` + `per_rate` d_rate + `per_forward` d_forward, for each expiry apart.

    `slot` gives each pair's index among the `count` expiries. The weights come from iterated reweighting.
    """

    def __init__(
        self,
        slot: Int[np.ndarray, " pairs"],
        count: int,
        residual: Float[np.ndarray, " pairs"],
        per_rate: Float[np.ndarray, " pairs"],
        per_forward: Float[np.ndarray, " pairs"],
    ) -> None:
        self.slot, self.count = slot, count
        self.residual, self.per_rate, self.per_forward = residual, per_rate, per_forward
        self.weights = np.ones(len(slot))
        for _ in range(8):
            d_rates, precision = self.rate_steps()
            d_rates *= precision / (precision + 0.1**-2)
            misfit = residual + per_rate * d_rates[slot] + per_forward * self.forward_steps(d_rates)[slot]
            # A fit to few pairs is closer than their noise, which is no less than that of the chain as a whole.
            noise = np.array([np.median(abs(misfit[slot == i])) if i in slot else 0.0 for i in range(count)])
            noise = 1.5 * np.maximum(noise, np.median(abs(misfit)))[slot] + 0.01
            self.weights = 1 / (noise**2 + misfit**2 / 4)

    def _dot(self, a: Float[np.ndarray, " pairs"], b: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " expiries"]:
        """Return the weighted sum of a times b over the pairs of each expiry."""
        return np.bincount(self.slot, self.weights * a * b, self.count)

    def _on_forward(
        self, x: Float[np.ndarray, " pairs"], emphasis: Float[np.ndarray, " pairs"] | float = 1.0
    ) -> Float[np.ndarray, " expiries"]:
        """Return each expiry's coefficient in a regression of x on `per_forward`, with the weights times `emphasis`."""
        emphasised = emphasis * self.per_forward
        return self._dot(emphasised, x) / (self._dot(emphasised, self.per_forward) + 1e-30)

    def rate_steps(self) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
        """Return the step of each expiry's rate with its forward left free, and one over that step's variance."""
        slope = self.per_rate - self.per_forward * self._on_forward(self.per_rate)[self.slot]
        precision = self._dot(slope, slope) + 1e-6
        return -self._dot(slope, self.residual) / precision, precision

    def forward_steps(
        self, d_rates: Float[np.ndarray, " expiries"], emphasis: Float[np.ndarray, " pairs"] | float = 1.0
    ) -> Float[np.ndarray, " expiries"]:
        """Return the steps of the log forwards, given those of the rates. `emphasis` multiplies the weights."""
        remaining = self.residual + self.per_rate * d_rates[self.slot]
        return np.clip(-self._on_forward(remaining, emphasis), -0.05, 0.05)


def pooled_rates(
    times: Float[np.ndarray, " expiries"],
    rates: Float[np.ndarray, " expiries"],
    weights: Float[np.ndarray, " expiries"],
) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
    """Return the posterior mean and standard deviation of rates that follow a random walk, given noisy `rates`.

    Each weight is one over the variance of that rate's noise.
    """
    prior = _RATE_RANGE**2 + _RATE_WALK**2 * np.minimum.outer(times, times)
    covariance = np.linalg.solve(np.eye(len(times)) + prior * weights, prior)
    return _USUAL_RATE + covariance @ (weights * (rates - _USUAL_RATE)), np.sqrt(np.diag(covariance))
