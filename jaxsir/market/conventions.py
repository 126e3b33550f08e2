"""What markets mean by their numbers. Each convention is recognised by the table's structure and values."""

import re

import numpy as np
import polars as pl

from jaxsir.market.dates import DAYS_PER_YEAR
from jaxsir.market.layout import Table
from jaxsir.market.log import Log
from jaxsir.market.vocabulary import normalise

_PRICES = ("bid", "ask", "price", "last", "settle")


def apply_conventions(rows: pl.DataFrame, table: Table, log: Log) -> pl.DataFrame:
    names = pl.coalesce("underlying", "root").str.strip_prefix("^")
    _refuse_futures_options(rows.select(names).to_series(), table, log)
    if (rows["spot_bid"] > 0).any():
        rows = rows.with_columns(pl.col("spot").fill_null((pl.col("spot_bid") + pl.col("spot_ask")) / 2))
    if rows["inverse"].any():
        rows = _in_dollars(rows, log)
    rows = _whole_strikes(rows.with_columns(pl.col("spot").fill_null(pl.col("index"))), table, log)
    quoted = any(rows[name].is_finite().any() for name in ("bid", "ask"))
    if not quoted and rows["settle"].is_finite().any():
        log.note("Prices are the settlement prices.")
        rows = rows.with_columns(pl.col("price").fill_null(pl.col("settle")))
    if not quoted and table.headers.keys() & {"settle", "last"} and "price" not in table.headers:
        rows = log.drop(rows, pl.col("volume") == 0, "not traded, so its price is stale or a model's")
    return (
        _types(rows, log)
        if rows["call"].is_null().all() and not table.headers.keys() & {"type", "is_call", "is_put"}
        else rows
    )


def _refuse_futures_options(names: pl.Series, table: Table, log: Log) -> None:
    titled = any(re.search(r"\bVIX\b|(?i:volatility index)", cell) for row in table.titles for cell in row)
    if titled or names.str.contains(r"^(VIX|VRO|VSTOXX|V2X)").any():
        raise log.error(
            "these are options on a volatility index, whose underlying is a different future for each expiry. "
            "No model here describes that, so use options on a stock or a stock index."
        )


def _in_dollars(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Inverse options are quoted in the coin, and expire at 08:00 UTC. Their `underlying price` is the forward."""
    index = rows["index"].filter(rows["index"] > 0).median()
    if index is None or rows["moment"].is_null().all():
        raise log.error("the premiums are in coins. Converting them needs the columns index_price and timestamp.")
    log.note(f"Premiums are in coins, and are converted at the index of {index!s}. Options expire at 08:00 UTC.")
    growth = pl.col("spot") / pl.col("index")
    days = pl.col("expiry_date").cast(pl.Int64) + 1 / 3 - pl.col("moment").median() / 86400
    return rows.with_columns(
        pl.col(*_PRICES) * index,
        spot=pl.lit(index),
        forward=growth * index,
        discount=1 / growth,
        span=days / DAYS_PER_YEAR,
        date=pl.col("date").min(),
    )


def _whole_strikes(rows: pl.DataFrame, table: Table, log: Log) -> pl.DataFrame:
    """OptionMetrics multiplies strikes by 1,000, and people who pass its files on often undo that."""
    if (
        normalise(table.headers.get("strike", "")) != "strikeprice"
        or normalise(table.headers.get("type", "")) != "cpflag"
    ):
        return rows
    strikes = rows["strike"].filter(rows["strike"] > 0).to_numpy()
    if not len(strikes) or (strikes % 10 != 0).any() or np.mean(strikes % 250 == 0) < 0.9:
        return rows
    log.note("Strikes are in thousandths, as OptionMetrics gives them.")
    return rows.with_columns(pl.col("strike") / 1000)


def _types(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """A table that names no types holds volatilities, or options of one type."""
    mid = pl.coalesce((pl.col("bid") + pl.col("ask")) / 2, "price", "last").fill_nan(None)
    priced = rows.with_columns(mid=mid).drop_nulls("mid").sort("strike")
    if priced.is_empty():
        return rows
    slices = priced.group_by("date", "expiry_date", "span")
    ends = slices.agg(
        first=pl.col("mid").first(), last=pl.col("mid").last(), low=pl.col("mid").min(), high=pl.col("mid").max()
    )
    # Prices run over orders of magnitude across the strikes. Volatilities do not, and are far below an index's prices.
    level = priced.select(pl.coalesce("forward", "spot", "strike").median()).item()
    if ends.select(
        (pl.col("low") > 0.02).all() & (pl.col("low").median() < 2) & (pl.col("high").median() < level / 500)
    ).item():
        log.note("Bid and ask are implied volatilities, by their size.")
        return rows.with_columns(bid_vol="bid", ask_vol="ask", implied_vol=mid).with_columns(
            pl.lit(None, pl.Float64).alias(name) for name in _PRICES
        )
    steps = slices.agg(step=pl.col("mid").diff().drop_nulls().sign())["step"].explode().drop_nulls().to_numpy()
    if len(steps) < 3 or abs(steps.sum()) < 0.9 * np.abs(steps).sum():
        raise log.error("nothing says which options are calls. Add a type column, or pass --column type=NAME.")
    way, kind = ("fall", "calls") if steps.sum() < 0 else ("rise", "puts")
    log.warn(f"There is no type column. The prices {way} with the strike, so all are taken as {kind}.")
    return rows.with_columns(call=pl.lit(kind == "calls"))
