"""Which day each quote belongs to."""

import collections
import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.chains.style import names_in
from jaxsir.market.chains.vendors import VENDORS, cboe, crypto
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.log import Log

_SNAPSHOT = 1800  # seconds that fetching one chain may take


def by_snapshot(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """A chain that was fetched across midnight is of one day. Of an option's quotes on one day, the last counts."""
    if not rows.select(pl.col("moment").min() < pl.col("moment").max()).item():
        return rows
    moments = rows.group_by("moment").agg(pl.col("date").first()).drop_nulls().sort("moment")
    runs = moments.with_columns(run=np.cumsum(np.diff(moments["moment"], prepend=0) > _SNAPSHOT))
    brief = pl.col("moment").max() - pl.col("moment").min() <= _SNAPSHOT
    days = runs.select(pl.when(brief).then(pl.col("date").first()).otherwise("date").over("run")).to_series()
    rows = rows.with_columns(date=pl.col("moment").replace_strict(moments["moment"], days, default=pl.col("date")))
    option = ("date", "expiry_date", "strike", "moneyness", "call", "root", "underlying", "morning")
    live = pl.any_horizontal(pl.col(*PRICES, "implied_vol").fill_nan(None) > 0)
    latest = pl.when(live).then("moment").max().over(option)
    earlier = (pl.col("moment") < latest) & pl.col("expiry_date").is_not_null()
    return log.drop(rows, earlier, "quoted again later that day")


class Moves(NamedTuple):
    days: dict[dt.date, dt.date]
    """For each date on which the market was shut, the day that its prices are from."""
    are_sure: bool
    """The market's calendar is known."""


def trading_days(rows: pl.DataFrame, headers: Mapping[str, str], log: Log) -> Moves:
    expiries, vendors = distinct(rows, "expiry_date"), distinct(rows, "vendor")
    names = names_in(rows)
    never_shut = crypto.VENDOR.name in vendors or any(vendor.is_open(headers, names) for vendor in VENDORS)
    never_shut |= any(day.weekday() == 6 or (day.weekday() == 5 and day >= cboe.LAST_SATURDAY) for day in expiries)
    if never_shut or not expiries or "discount" in headers:
        return Moves({}, True)
    is_index, traded = any(map(cboe.is_index, names)), {}
    for day, moment in rows.group_by("date").agg(pl.col("moment").max()).drop_nulls("date").rows():
        if is_index or cboe.VENDOR.name in vendors:
            seconds = None if moment is None else moment - 86400 * (day - dt.date(1970, 1, 1)).days
            traded[day] = cboe.trading_day(day, seconds)
        else:
            traded[day] = day - dt.timedelta(max(day.weekday() - 4, 0))
    counts = collections.Counter(traded.values())
    if max(counts.values(), default=0) > 1:
        log.warn(
            "It holds days on which markets are shut, whose prices may repeat those of another of its days. They keep "
            "their dates. Leave them out if so."
        )
    return Moves({day: earlier for day, earlier in traded.items() if earlier != day and counts[earlier] == 1}, is_index)
