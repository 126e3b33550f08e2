"""Rates and forwards from American options: those at which calls and puts near the money have the same volatility.

Each Gauss-Newton step fits a rate and a forward for every expiry, with a volatility for every strike. An expiry says
little about its own rate, the less the shorter it is, so the rates are pooled as a random walk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.chains.american.premiums import OptionTerms, Stock
from jaxsir.market.tables.log import ReadingLog

# In standard deviations from the forward. The premium of a put in the money depends on the skew, and biases the rate.
_BAND = (-2.0, 0.1)
_MOST_PAIRS, _LEAST_PAIRS = 12, 4
_USUAL_RATE, _RATE_RANGE, _RATE_WALK = 0.03, 0.1, 0.007  # the prior: its mean, its deviation, and that over a year
_MISFIT = 0.002  # in ln of a discount factor, from a constant volatility and yield
_PER_LUMP = 5.0  # how much more, for dividends that come in lumps
_MOST_APART = 0.005
_REMEDY = "Pass --curve (curve=), and check or pass --dividend (dividend=), best as ex-dates and amounts."
_NEAR_EXPIRY = 0.1


class Known(NamedTuple):
    """What is not to be fitted."""

    stock: Stock | None
    discounts: np.ndarray | None
    prepaid: Callable[[np.ndarray], np.ndarray] | None
    """The forwards times the discount factors, from those."""


class Carry(NamedTuple):
    discounts: np.ndarray
    forwards: np.ndarray
    """NaN for an expiry without a call and a put at one strike."""
    stock: Stock
    """As the options see it."""
    rate_errors: np.ndarray


def fit_carry(rows: pl.DataFrame, times: np.ndarray, known: Known, log: ReadingLog) -> Carry | None:
    """None if no strike has both a call and a put with time value."""
    pairs = _near_the_money(rows, known.stock)
    if pairs.is_empty():
        return None
    slot, count = np.searchsorted(times, pairs["expiry"].to_numpy()), len(times)
    price, width, american = (
        pairs.select(name, f"{name}_right").to_numpy().T for name in ("price", "width", "american")
    )
    strike, centre, rough = pairs.select("strike", "centre", "sigma").to_numpy().T
    outside = OptionTerms(strike, times[slot], strike > centre, american[0], np.ones(len(slot)), centre)
    sigma = outside.black_vol(np.where(outside.call, *price))
    sigma = np.where(sigma > 0, sigma, rough)
    terms = np.tile(strike, 2), np.tile(times[slot], 2), np.repeat([True, False], len(slot)), american.ravel()
    rates = np.full(count, _USUAL_RATE) if known.discounts is None else -np.log(known.discounts) / times
    log_forwards, deviation = np.full(count, np.nan), np.zeros(count)
    log_forwards[slot] = np.log(centre)

    def carry(rates: np.ndarray, log_forwards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        discounts = np.exp(-rates * times)
        return discounts, np.exp(log_forwards) if known.prepaid is None else known.prepaid(discounts) / discounts

    def values(stock: Stock, *moves: tuple[float, float, float]) -> np.ndarray:
        """By move of the volatilities, the rates and the forwards; then by call and put; then by pair."""
        curves = [[np.tile(x[slot], 2) for x in carry(rates + dr, log_forwards + df)] for _, dr, df in moves]
        options = OptionTerms(*(np.tile(x, len(moves)) for x in terms), *np.concatenate(curves, 1))
        sigmas = np.concatenate([np.tile(sigma + move[0], 2) for move in moves])
        return stock.values(options, sigmas).sum(0).reshape(len(moves), 2, -1)

    # A yield does not see that calls in the money are exercised before a dividend. So forwards are set at the money.
    progress, closeness = np.inf, 1 / (1 + 4 * np.log(strike / centre) ** 2 / (rough**2 * times[slot])) ** 2
    for _ in range(12):
        stock = _live(known.stock, rows, times[slot[0]], np.prod(carry(rates, log_forwards), 0)[slot[0]])
        (base,) = values(stock, (0, 0, 0))
        if progress > 5e-3:  # smaller steps hardly change the slopes
            plain = base if stock.dividends is None else values(Stock(stock.spot), (0, 0, 0))
            vega, by_rate, by_forward = (values(Stock(stock.spot), *1e-4 * np.eye(3)) - plain) / (1e-4 * width)
        error = (base - price) / width
        # What is left of each pair's two errors once its volatility has taken up all that it can.
        size = np.hypot(*vega) + 1e-6
        left, per_rate, per_forward = ((x[0] * vega[1] - x[1] * vega[0]) / size for x in (error, by_rate, by_forward))
        step = _CarryRegression(slot, count, left, per_rate, per_forward)
        d_rates = 0 * rates
        if known.discounts is None:
            unpooled, weight = step.rates()
            lumps = 0.0 if known.prepaid else _lumps(times, log_forwards - rates * times - np.log(stock.spot))
            misfit = np.hypot(_MISFIT, _PER_LUMP * lumps) / times
            pooled, deviation = pooled_rates(times, rates + unpooled, 1 / (1 / weight + misfit**2))
            d_rates = np.clip(pooled - rates, -0.03, 0.03)
        d_forwards = step.forwards(d_rates, closeness)
        error += by_rate * d_rates[slot] + by_forward * d_forwards[slot]
        d_sigma = np.clip(-(error * vega).sum(0) / size**2, -0.3 * sigma, 0.5 * sigma)
        sigma, rates, log_forwards = sigma + d_sigma, rates + d_rates, log_forwards + d_forwards
        moves = abs(d_rates * times).max(), abs(d_forwards).max(), np.quantile(abs(d_sigma / sigma), 0.9) / 10
        progress = float(max(moves))
        if progress < 1e-4:
            break
    found = Carry(*carry(rates, log_forwards), stock, deviation)
    if abs(d_forwards).max() > 2e-3:
        log.warn(f"The rates and forwards of these American options did not settle. {_REMEDY}")
    if known.discounts is None:
        _check_rates(rates, deviation[slot], log)
    if known.prepaid is None:
        _check_forwards(times, found, log)
    # What the spreads leave unexplained, as a volatility at the money.
    apart = (abs(left) - 0.5) * np.hypot(*width) / (0.4 * centre * np.sqrt(times[slot]))
    widest, expiry = max((np.median(apart[slot == i]), times[i]) for i in np.unique(slot))
    if widest > _MOST_APART:
        log.warn(
            f"At {expiry:.2f} years no forward gives calls and puts the same volatility, as when a large dividend is "
            f"missing or wrong. {_REMEDY}"
        )
    return found


def _lumps(times: np.ndarray, left: np.ndarray) -> float:
    """How far ln of the prepaid forward over the spot strays from the line between its neighbours."""
    t, y = np.r_[0.0, times[np.isfinite(left)]], np.r_[0.0, left[np.isfinite(left)]]
    line = y[:-2] + (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
    return float(np.max(abs(y[1:-1] - line), initial=0.0))


def _check_rates(rates: np.ndarray, deviation: np.ndarray, log: ReadingLog) -> None:
    log.note("Discount factors come from calls and puts near the money, with early exercise allowed for.")
    if rates.min() < -0.015 or rates.max() > 0.15 or np.ptp(rates) > 0.03:
        log.warn(f"These American options imply odd rates, from {rates.min():.1%} to {rates.max():.1%}. {_REMEDY}")
    elif deviation.min() > 0.0075:
        log.warn(
            f"These American options fix the rates only loosely: about {rates[-1]:.1%}, give or take "
            f"{2 * deviation.min():.1%}. {_REMEDY}"
        )


def _check_forwards(times: np.ndarray, found: Carry, log: ReadingLog) -> None:
    """Dividends and the cost of borrowing the stock can only take from it as time passes."""
    left = np.log(found.discounts * found.forwards / found.stock.spot)
    least_so_far = np.fmin.accumulate(np.r_[0.0, left])[:-1]
    if (rises := left - least_so_far > 0.005 + 0.01 * times).any():
        log.warn(
            f"The forward at {times[rises][0]:.2f} years implies a negative dividend, so some quotes may be stale. "
            + _REMEDY
        )


def _near_the_money(rows: pl.DataFrame, stock: Stock | None) -> pl.DataFrame:
    """Calls, with the puts' columns on the right, and a rough forward and volatility as `centre` and `sigma`."""
    spread = (pl.col("ask") - pl.col("bid")).fill_null(0.0)
    quotes = rows.select(
        "expiry", "strike", "call", "american", "price", width=spread + 1e-5 * pl.col("strike").median()
    )
    pairs = quotes.filter("call").join(quotes.filter(~pl.col("call")), on=["expiry", "strike"]).sort("expiry", "strike")
    chosen = [pairs.clear()]
    for (t,), group in pairs.group_by("expiry", maintain_order=True):
        strike, call, put = (group[name].to_numpy() for name in ("strike", "price", "price_right"))
        nearest = np.argsort(abs(call - put))[:3]
        centre = np.median((strike + call - put)[nearest])
        deviation = max(np.median(np.sqrt(call * put)[nearest]) / (0.4 * centre), 1e-3) if centre > 0 else np.nan
        place, spot = np.log(strike / abs(centre)) / deviation, centre if stock is None else stock.spot
        alive = np.minimum(call - (spot - strike), put - (strike - spot)) > 0.02 * deviation * spot
        inside = np.flatnonzero(alive & (place > _BAND[0]) & (place < _BAND[1]))
        if len(inside) < _LEAST_PAIRS:
            inside = np.flatnonzero(alive)[np.argsort(abs(place[alive]))[:_LEAST_PAIRS]]
        some = np.unique(np.linspace(0, len(inside) - 1, min(len(inside), _MOST_PAIRS)).round().astype(int))
        chosen.append(group[inside[some]].with_columns(centre=centre, sigma=deviation / np.sqrt(t)))
    return pl.concat(chosen, how="diagonal")


def _live(stock: Stock | None, rows: pl.DataFrame, t: float, prepaid: float) -> Stock:
    """A spot is often of another moment than the quotes. Those of a near expiry t show what it was at theirs.

    It is at least that expiry's prepaid forward, and at most what its calls in the money are exercised for.
    """
    if stock is None:
        return Stock(float(prepaid))
    if t > _NEAR_EXPIRY:
        return stock
    calls = rows.filter("call", pl.col("expiry") == t, pl.col("strike") < prepaid)
    most = np.quantile(calls["strike"] + calls["price"], 0.25) if len(calls) else np.inf
    return stock._replace(spot=float(max(min(stock.spot, most), prepaid)))


class _CarryRegression:
    """Robust least squares for each expiry, of `left` + `per_rate` d_rate + `per_forward` d_forward."""

    def __init__(
        self, slot: np.ndarray, count: int, left: np.ndarray, per_rate: np.ndarray, per_forward: np.ndarray
    ) -> None:
        self.slot, self.count, self.left, self.per_rate, self.per_forward = slot, count, left, per_rate, per_forward
        self.weights = np.ones(len(slot))
        for _ in range(8):
            d_rates, weight = self.rates()
            d_rates *= weight / (weight + 0.1**-2)
            misfit = left + per_rate * d_rates[slot] + per_forward * self.forwards(d_rates)[slot]
            # A fit to few pairs is closer than their noise, which is no less than that of the chain as a whole.
            noise = np.array([np.median(abs(misfit[slot == i])) if i in slot else 0.0 for i in range(count)])
            noise = 1.5 * np.maximum(noise, np.median(abs(misfit)))[slot] + 0.01
            self.weights = 1 / (noise**2 + misfit**2 / 4)

    def _sum(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(self.slot, self.weights * a * b, self.count)

    def _explained(self, x: np.ndarray, emphasis: np.ndarray | float = 1.0) -> np.ndarray:
        return self._sum(emphasis * self.per_forward, x) / (
            self._sum(emphasis * self.per_forward, self.per_forward) + 1e-30
        )

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each expiry's own step, and one over its variance."""
        slope = self.per_rate - self.per_forward * self._explained(self.per_rate)[self.slot]
        weight = self._sum(slope, slope) + 1e-6
        return -self._sum(slope, self.left) / weight, weight

    def forwards(self, d_rates: np.ndarray, emphasis: np.ndarray | float = 1.0) -> np.ndarray:
        return np.clip(-self._explained(self.left + self.per_rate * d_rates[self.slot], emphasis), -0.05, 0.05)


def pooled_rates(times: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of rates that follow a random walk, given noisy ones."""
    prior = _RATE_RANGE**2 + _RATE_WALK**2 * np.minimum.outer(times, times)
    covariance = np.linalg.solve(np.eye(len(times)) + prior * weights, prior)
    return _USUAL_RATE + covariance @ (weights * (rates - _USUAL_RATE)), np.sqrt(np.diag(covariance))
