"""Find the unit of the premiums: the strikes' currency, or the underlying itself, as for inverse crypto options.

Prices show their own unit. In the strikes' currency, call less put falls by the discount factor for each unit of
strike. In units of the underlying it falls by that over the spot. Where calls and puts share no strikes, the ratio of
two neighbouring prices gives a volatility whatever their unit, and Black's price at that volatility gives the unit.
"""

import math
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr

from jaxsir.market.chains.parity import Pairs, fit_discount, pairs_of
from jaxsir.market.chains.vendors import crypto
from jaxsir.market.chains.vendors.base import QUOTE
from jaxsir.market.tables.log import ReadingLog

_DEVIATIONS = np.geomspace(1e-3, 3.0, 200)  # the standard deviations of the log price at expiry that are tried
_COIN_VOL = 0.6  # a usual volatility of a coin
# The factors by which a smile may spoil an estimate that does not come from parity.
_BOTH_TYPES, _ONE_TYPE, _IN_A_WING, _AT_A_USUAL_VOL = 1.5, 2.0, 10.0, 30.0


class _Scale(NamedTuple):
    """An estimate of the log of the ratio of the quoted premiums to their values in the strikes' currency."""

    log: float
    tolerance: float
    """The most by which `log` may be wrong."""


def in_quote_currency(rows: pl.DataFrame, spot: float | None, log: ReadingLog) -> tuple[pl.DataFrame, float | None]:
    """Return the rows with premiums in the strikes' currency, and the spot, which the conversion may have to find."""
    live = QUOTE.is_finite() & (QUOTE > 0) & (pl.col("expiry") > 0) & pl.col("expiry").is_finite()
    live &= pl.col("call").is_not_null() & (pl.col("strike") > 0)
    # No call is worth more than one unit of the underlying, and only a put far in the money is.
    if (rows.select((QUOTE < 1).filter(live).mean()).item() or 0.0) < 0.75:
        return rows, spot
    quotes = rows.filter(live).select("expiry", "strike", "call", "bid", "ask", "forward", price=QUOTE)
    quotes = quotes.unique(["expiry", "strike", "call"], keep="first").sort("expiry", "strike", "call")
    times = quotes["expiry"].unique().sort().to_numpy()
    pairs = dict(zip(times, pairs_of(quotes, times), strict=True))
    is_crypto, linear = rows.select((pl.col("vendor") == crypto.VENDOR.name).any(), pl.col("linear").any()).row(0)
    stock_price = spot or _approximate_spot(quotes)
    scales = {
        t: scale
        for (t,), part in quotes.group_by("expiry")
        if (scale := _scale_of_expiry(part, pairs[t], stock_price, is_crypto))
    }
    if not is_crypto and _is_discounting(scales):
        return rows, spot
    if not _is_in_underlying(list(scales.values()), stock_price, is_crypto, linear, log):
        return rows, spot
    return _converted(rows, spot, pairs, is_crypto, log)


def _approximate_spot(quotes: pl.DataFrame) -> float:
    """Return an approximate spot: the nearest forward, or else the strike whose cheaper option is the dearest."""
    nearest = quotes.filter(pl.col("expiry") == pl.col("expiry").min())
    forward = nearest.select(pl.col("forward").fill_nan(None).filter(pl.col("forward") > 0).median()).item()
    paired = nearest.filter(pl.len().over("strike") == pl.len().over("strike").max())
    return float(forward or paired.group_by("strike").agg(pl.col("price").min()).sort("price", "strike")["strike"][-1])


def _scale_of_expiry(quotes: pl.DataFrame, pairs: Pairs, stock_price: float, is_crypto: bool) -> _Scale | None:
    """Return the scale of one expiry's premiums in the surest way that its strikes allow, or None if they allow none.

    The quotes need the columns expiry, strike, call, bid, ask, price and forward.
    """
    expiry = quotes["expiry"][0]
    if len(pairs.strike) > 2:
        slope, error = fit_discount(pairs)
        if slope > 10 * error:
            # Options on coins are European, so their parity is exact enough to tell a spot near 1 from 1.
            least = min(0.03, abs(math.log(stock_price)) / 3) if is_crypto else 0.03
            return _Scale(math.log(slope), least + 0.15 * expiry + 3 * error / slope)
    stated = quotes["forward"].fill_nan(None).median()
    forward = stated if isinstance(stated, float) and stated > 0 else stock_price
    quotes = quotes.with_columns(pl.col("strike", "price", "bid", "ask") / forward).sort((pl.col("strike").log()).abs())
    sides = [side.head(2) for side in quotes.partition_by("call") if len(side) > 1]
    if found := [scale for side in sides if (scale := _scale_by_ratio(side))]:
        # A skew makes calls and puts err in opposite directions. Far from the money it can mislead by much more.
        strikes = np.log(pl.concat(sides)["strike"].unique().sort().to_numpy())
        step = np.diff(strikes).min()
        at_the_money = abs(strikes).min() < 1.2 * step and np.diff(strikes).max() < 3 * step
        factor = _IN_A_WING if not at_the_money else _BOTH_TYPES if len(found) == 2 else _ONE_TYPE
        mean, noise = np.mean(found, axis=0)
        return _Scale(mean, math.log(factor) + noise)
    strike, call, price = quotes.select("strike", "call", "price").row(0)
    if is_crypto and (usual := _black(strike, call, np.array(_COIN_VOL * math.sqrt(expiry)))) > 0:
        return _Scale(math.log(price / usual), math.log(_AT_A_USUAL_VOL))
    return None


def _scale_by_ratio(two: pl.DataFrame) -> _Scale | None:
    """Return the scale at which two options of one type have one volatility, with the error due to their spreads.

    The frame has two rows, with call, and with strike, price, bid and ask as shares of the forward. The result is None
    if no volatility gives the ratio of their prices.
    """
    strike, price = two["strike"].to_numpy(), two["price"].to_numpy()
    model = _black(strike, two["call"][0], _DEVIATIONS[:, None])
    model = np.log(model[(model > 1e-12).all(axis=1)])
    misfit = model[:, 0] - model[:, 1] - math.log(price[0] / price[1])
    if not len(crossings := np.flatnonzero(misfit[1:] * misfit[:-1] < 0)):
        return None
    spread = (two["ask"] - two["bid"]).fill_null(0.0).to_numpy().mean()
    noise = spread / abs(price[0] - price[1]) + 0.5 * spread / price.min()
    return _Scale(math.log(price[0]) - model[crossings[-1] : crossings[-1] + 2, 0].mean(), noise)


def _black(strike: np.ndarray, call: bool, deviation: np.ndarray) -> np.ndarray:
    """Return Black's undiscounted price at a forward of 1, in NumPy so that the check compiles nothing.

    `deviation` is the volatility times the root of the expiry. The arguments broadcast.
    """
    sign = 1 if call else -1
    d = deviation / 2 - np.log(strike) / deviation
    return np.asarray(sign * (ndtr(sign * d) - strike * ndtr(sign * (d - deviation))))


def _is_discounting(scales: dict[float, _Scale]) -> bool:
    """Return whether one interest rate, however high, explains the scales by expiry. A unit is the same at each."""
    rates = [-scale.log / expiry for expiry, scale in scales.items()]
    return len(rates) > 1 and max(scales) > 1.5 * min(scales) and max(rates) < 1.3 * min(rates)


def _is_in_underlying(scales: list[_Scale], stock_price: float, is_crypto: bool, linear: bool, log: ReadingLog) -> bool:
    """Return whether the scales show that the premiums are in units of the underlying, and warn if that is unclear.

    Clear evidence is needed, unless the options are on a coin and are not `linear`, which means that their symbols name
    a quote currency.
    """
    best = min((scale.tolerance for scale in scales), default=math.inf)
    surest = [scale for scale in scales if scale.tolerance <= 2 * best]
    found, tolerance = np.median(surest, axis=0) if surest else (0.0, math.inf)
    from_currency, from_underlying = abs(found), abs(found + math.log(stock_price))
    if is_crypto and not linear:
        chosen = from_underlying < from_currency
        if max(from_currency, from_underlying) <= tolerance or min(from_currency, from_underlying) > 3 * tolerance:
            log.warn(
                "The prices do not show whether the premiums are in coins or in the strikes' currency. They are taken "
                f"to be in {'coins' if chosen else 'the currency'}. Add calls and puts at the same strikes, or name a "
                "column of premiums in the currency with --column price=NAME (columns=)."
            )
        return bool(chosen)
    if from_currency <= tolerance or from_underlying > tolerance:
        return False
    if from_currency <= 2 * tolerance or tolerance >= math.log(_IN_A_WING):
        log.warn(
            f"The premiums may be in units of the underlying: they are about {math.exp(found):.2g} times what their "
            "changes with the strike suggest. They are taken to be in the strikes' currency. If they are not, multiply "
            "them by the spot, and name that column with --column price=NAME (columns=)."
        )
        return False
    log.warn(
        f"By their changes with the strike, the premiums are about 1/{math.exp(-found):.4g} of a price in the strikes' "
        "currency. So they are taken to be in units of the underlying, and are multiplied by the spot. If they have "
        "another unit, convert them, and name that column with --column price=NAME (columns=)."
    )
    return True


def _converted(
    rows: pl.DataFrame, spot: float | None, pairs: dict[float, Pairs], is_crypto: bool, log: ReadingLog
) -> tuple[pl.DataFrame, float]:
    """Return the rows with their premiums multiplied by the spot, and that spot. `pairs` maps expiries to pairs.

    For a coin, which yields nothing, call less put is 1 - strike/forward, which gives any missing forward.
    """
    index = None
    if is_crypto:
        implied = {t: float(np.median(p.strike / (1 - p.gap))) for t, p in pairs.items() if len(p.strike)}
        by_parity = pl.col("expiry").replace_strict(implied, default=None, return_dtype=pl.Float64)
        rows = rows.with_columns(forward=pl.coalesce(pl.col("forward").fill_nan(None), by_parity))
        rows = rows.with_columns(rate=pl.lit(None, pl.Float64))
        index = rows.select(pl.col("spot").filter(pl.col("spot") > 0).median()).item()
    if spot is None:
        nearest = rows.filter(pl.col("forward") > 0, pl.col("expiry") > 0).filter(expiry=pl.col("expiry").min())
        if not is_crypto or nearest.is_empty():
            raise log.error(
                "the premiums are in units of the underlying, and nothing gives its price. Pass --spot (spot=)."
            )
        spot = float(np.median(nearest["forward"].to_numpy()))
        log.warn(f"There is no spot, so it is taken as {spot:.6g}, the nearest forward. Pass --spot (spot=) to set it.")
    rows = rows.with_columns(pl.col("bid", "ask", "price", "last") * (index or spot))
    if is_crypto:
        rate = "day's median index, which is the spot" if index else "spot"
        log.note(f"Premiums are in coins, and are converted at the {rate}.")
        rows = rows.with_columns(discount=(index or spot) / pl.col("forward"))
    return rows, spot
