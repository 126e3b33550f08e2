"""Which day each quote belongs to."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxsir.market.chains.style import names_in
from jaxsir.market.chains.vendors import VENDORS, cboe, crypto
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
    latest = pl.col("moment").max().over("date", "expiry_date", "strike", "call", "root", "underlying")
    return log.drop(
        rows, (pl.col("moment") < latest) & pl.col("expiry_date").is_not_null(), "quoted again later that day"
    )


def trading_days(rows: pl.DataFrame, headers: Mapping[str, str], log: Log) -> dict[dt.date, dt.date]:
    """For each date on which the market was shut, the day that its prices are from."""
    dates, expiries = (
        rows.select(pl.col(x).drop_nulls().unique().sort())[x].to_list() for x in ("date", "expiry_date")
    )
    vendors = set(rows.select(pl.col("vendor").unique())["vendor"])
    never_shut = crypto.VENDOR.name in vendors or any(vendor.is_open(headers) for vendor in VENDORS)
    never_shut |= any(day.weekday() == 6 or (day.weekday() == 5 and day >= cboe.LAST_SATURDAY) for day in expiries)
    if never_shut or not expiries or "discount" in headers:
        return {}
    names = names_in(rows)
    if any(crypto.is_coin(name) for name in names):
        return {}
    in_us = cboe.VENDOR.name in vendors or any(map(cboe.is_index, names))
    traded = {day: cboe.trading_day(day) if in_us else day - dt.timedelta(max(day.weekday() - 4, 0)) for day in dates}
    moved: dict[dt.date, dt.date] = {}
    for day, earlier in traded.items():
        if earlier != day and (earlier in dates or earlier in moved.values()):
            log.warn(
                "It holds days on which markets are shut, beside the day of trading before them. They keep their "
                "dates, though their prices are probably that day's. Leave them out if so."
            )
        elif earlier != day:
            moved[day] = earlier
    return moved
