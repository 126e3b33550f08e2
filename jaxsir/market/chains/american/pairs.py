"""The calls and puts near the money to which the carry is fitted, and their prices under an estimate of the carry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxsir.market.chains.american.premiums import OptionTerms, Stock
from jaxsir.market.chains.american.regression import USUAL_RATE

# The strikes that are fitted, in standard deviations from the forward. Higher ones are left out, since the premium of
# a put in the money depends on the skew, and biases the rate.
_BAND = (-2.0, 0.1)
_MOST_PAIRS, _LEAST_PAIRS = 12, 4  # for each expiry


class Known(NamedTuple):
    """The parts of the carry that are given. Each is None if it is to be fitted."""

    stock: Stock | None
    discounts: Float[np.ndarray, " expiries"] | None
    prepaid: Callable[[Float[np.ndarray, " expiries"]], Float[np.ndarray, " expiries"]] | None
    """Maps the discount factors to the prepaid forwards, which are the forwards times the discount factors."""


class CarryEstimate(NamedTuple):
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


class NearPairs(NamedTuple):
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
    def of(cls, table: pl.DataFrame, times: Float[np.ndarray, " expiries"]) -> "NearPairs":
        """Return the pairs in a table from `near_the_money`. `times` holds all the expiries, in order."""
        slot = np.searchsorted(times, table["expiry"].to_numpy())
        strike, forward, vol = table.select("strike", "coarse_forward", "coarse_vol").to_numpy().T
        price = table.select("price", "price_right").to_numpy().T
        width = table.select("width", "width_right").to_numpy().T
        american = table.select("american", "american_right").to_numpy().T
        return cls(slot, times[slot], strike, forward, vol, price, width, american)

    def first_estimate(self, times: Float[np.ndarray, " expiries"], known: Known) -> CarryEstimate:
        """Return the start of the fit, with Black's volatility of the option out of the money at each strike."""
        is_call = self.strike > self.coarse_forward
        undiscounted = np.ones(len(self.slot))
        options = OptionTerms(self.strike, self.expiry, is_call, self.american[0], undiscounted, self.coarse_forward)
        sigma = options.black_vol(np.where(is_call, self.price[0], self.price[1]))
        rates = np.full(len(times), USUAL_RATE) if known.discounts is None else -np.log(known.discounts) / times
        log_forwards = np.full(len(times), np.nan)
        log_forwards[self.slot] = np.log(self.coarse_forward)
        return CarryEstimate(np.where(sigma > 0, sigma, self.coarse_vol), rates, log_forwards)

    def model_prices(
        self, stock: Stock, estimates: list[CarryEstimate], times: Float[np.ndarray, " expiries"], known: Known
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


def near_the_money(rows: pl.DataFrame, stock: Stock | None) -> pl.DataFrame:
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
