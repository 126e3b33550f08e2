"""Give an American chain other premiums for early exercise, and find the curves that put-call parity then implies."""

import dataclasses

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.chains.american.regression import pooled_rates
from jaxsir.market.chains.parity import Pairs, fit_discount, fit_forward, pairs_of
from jaxsir.market.chains.quotes import AmericanChain, Quotes, curves_of
from jaxsir.pricing.implied_vol import table_vols

_MISFIT = 5e-4  # the error in a log discount factor from what the model's premiums leave out
_LEAST_PAIRS, _NEAREST_PAIRS = 4, 24


def with_premiums(quotes: Quotes, premiums: Float[np.ndarray, " quotes"]) -> Quotes:
    """Return the same quotes as European equivalents under `premiums`, one for each row of their whole chain.

    Discount factors and dividends that were given stay as they are.
    """
    chain = quotes._american
    assert chain is not None
    whole = _with_premiums_replaced(chain.table, pl.Series(premiums))
    nodes = _carry_by_parity(whole, chain)
    whole, table = (
        _on_curves(rows, nodes)
        for rows in (whole, _with_premiums_replaced(quotes.table, chain.at(quotes.table, premiums)))
    )
    vols = table_vols(table["price"].to_numpy(), table)
    # A premium can use up the time value of a quote far in the money. Its volatility then stays as it was.
    table = table.with_columns(implied_vol=np.where(vols > 0, vols, table["implied_vol"].to_numpy()))
    curve, dividend = curves_of(whole, quotes.spot)
    curve = quotes.curve if chain.has_known_discounts else curve
    return dataclasses.replace(
        quotes, table=table, curve=curve, dividend=dividend, _american=chain._replace(table=whole)
    )


def _with_premiums_replaced(table: pl.DataFrame, premiums: pl.Series) -> pl.DataFrame:
    """Return the table with new premiums in early_exercise, and with price, bid and ask adjusted to match.

    A row whose new premium is null stays as it is.
    """
    change = (premiums - table["early_exercise"]).fill_null(0.0)
    return table.with_columns(pl.col("price", "bid", "ask") - change, pl.col("early_exercise") + change)


def _on_curves(table: pl.DataFrame, nodes: pl.DataFrame) -> pl.DataFrame:
    """Return the table with each row's discount and forward taken from the row of `nodes` that has its expiry."""
    return table.with_columns(nodes.drop("expiry")[nodes["expiry"].search_sorted(table["expiry"])])


def _carry_by_parity(table: pl.DataFrame, chain: AmericanChain) -> pl.DataFrame:
    """Return the columns expiry, discount and forward. An expiry without pairs keeps its prepaid forward."""
    nodes = table.filter(pl.col("expiry").diff().ne_missing(0))
    times, discounts, forwards = (nodes[name].to_numpy() for name in ("expiry", "discount", "forward"))
    pairs, prepaid = pairs_of(table, times), discounts * forwards
    if not chain.has_known_discounts:
        discounts = _pooled_discounts(times, pairs, discounts)
    forwards = prepaid / discounts
    for i, each in enumerate(pairs):
        if len(each.strike) and not chain.has_known_dividends:
            near = np.sort(np.argsort(abs(each.strike - forwards[i]))[:_NEAREST_PAIRS])
            forwards[i] = fit_forward(
                Pairs(each.strike[near], each.gap[near], each.width[near], each.has_spreads), discounts[i]
            )
    return pl.DataFrame({"expiry": times, "discount": discounts, "forward": forwards})


def _pooled_discounts(
    times: Float[np.ndarray, " expiries"], pairs: list[Pairs], present: Float[np.ndarray, " expiries"]
) -> Float[np.ndarray, " expiries"]:
    """Return the discount factors of parity, with their rates pooled, or the present ones if parity gives none."""
    found = [fit_discount(each) if len(each.strike) >= _LEAST_PAIRS else (np.nan, np.nan) for each in pairs]
    values, errors = np.array(found).T
    is_usable = (values > 0) & np.isfinite(errors)
    if not is_usable.any():
        return present
    rates = -np.log(np.where(is_usable, values, present)) / times
    weights = np.where(is_usable, times**2 / (errors**2 + _MISFIT**2), 0.0)
    return np.exp(-times * pooled_rates(times, rates, weights)[0])
