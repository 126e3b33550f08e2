"""Convert American quotes to the European ones with the same volatility."""

import numpy as np
import polars as pl

from jaxsir.market.chains.american.premiums import OptionTerms, Stock
from jaxsir.market.tables.log import ReadingLog

COLUMNS = ["quoted_bid", "quoted_ask", "early_exercise"]


def european_equivalents(rows: pl.DataFrame, stock: Stock, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with the premium for early exercise taken off price, bid and ask, and with `COLUMNS` added.

    The rows need those three columns and the fields of `OptionTerms`. A quote is dropped if it has no time value, or if
    no volatility gives its price.
    """
    floor, slack = pl.Series(stock.exercise_value(OptionTerms.of(rows))), 1e-9 * stock.spot
    rows = log.drop(
        rows.with_columns(floor=floor),
        pl.coalesce("ask", "price") < pl.col("floor") - slack,
        "outside the no-arbitrage bounds",
    )
    has_no_time_value = (pl.col("floor") > 0) & (pl.coalesce("bid", "price") <= pl.col("floor") + slack)
    rows = log.drop(rows, has_no_time_value, "worth only its exercise value")
    log.require_rows(rows)

    options, price = OptionTerms.of(rows), rows["price"].to_numpy()
    spread = (rows["ask"] - rows["bid"]).fill_null(0.0).to_numpy()
    time_value = price - rows["floor"].to_numpy()
    tolerance = np.minimum(0.02 * spread, 2e-3 * time_value) + (stock.dividends is not None) * 1e-3 * time_value
    rows = rows.with_columns(
        early_exercise=stock.premiums(options, price, tolerance), quoted_bid="bid", quoted_ask="ask"
    )
    rows = log.drop(rows, pl.col("early_exercise").is_nan(), "outside the no-arbitrage bounds")
    log.require_rows(rows)
    _describe(rows, stock, log)
    return rows.with_columns(pl.col("price", "bid", "ask") - pl.col("early_exercise"))


def _describe(rows: pl.DataFrame, stock: Stock, log: ReadingLog) -> None:
    """Note that the quotes were converted, and how large their premiums are. The prices must still be American."""
    carry = "a constant dividend yield" if stock.dividends is None else "the cash dividends"
    log.note(
        "Price, bid, ask and implied_vol are European equivalents: each quote is less its premium for early exercise, "
        f"under a constant volatility and rate and {carry}."
    )
    premium = rows["early_exercise"].to_numpy()
    share = premium / rows["price"].to_numpy()
    is_out_of_the_money = rows.select(pl.col("call") == (pl.col("strike") >= pl.col("forward"))).to_series().to_numpy()
    log.note(
        f"The premiums average {premium.mean():.3g} and reach {premium.max():.3g}. Out of the money they reach "
        f"{np.max(share, where=is_out_of_the_money, initial=0.0):.1%} of the price."
    )
