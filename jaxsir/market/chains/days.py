"""Find which day each quote belongs to, and how long before its close it was made."""

import collections
import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.chains.listing import listing_of
from jaxsir.market.chains.vendors import VENDORS, cboe
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.log import ReadingLog

_SNAPSHOT = 1800  # seconds that fetching one chain may take
_EARLIEST_CLOSE = dt.time(15)


def by_snapshot(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with each option's last quote of the day. A chain fetched across midnight takes the first day."""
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


class Calendar(NamedTuple):
    """What the market's hours and holidays imply for the dates of the quotes."""

    moved: dict[dt.date, dt.date]
    """Maps each date on which the market was shut to the day that its prices are from."""
    is_sure: bool
    """Whether the market's holidays and hours are known, and the time stamps can be compared with them."""
    before_close: dict[dt.date, float]
    """Maps each day whose quotes were made during the US session to the fraction of a day left until its close."""
    early: dict[dt.date, dt.time]
    """Maps each day whose quotes were made early, in a market with unknown hours, to their time of day."""
    if_in_us: dict[dt.date, dt.date]
    """Maps each stamped date of an unknown market to the other day that its prices are from if the market is US."""


def calendar_of(rows: pl.DataFrame, headers: Mapping[str, str], log: ReadingLog) -> Calendar:
    """Return the calendar of a chain's parsed rows.

    New York's holidays and hours apply where something shows a US market. Elsewhere only weekends are known.
    """
    listing, expiries, stamps = listing_of(rows), distinct(rows, "expiry_date"), _latest_stamps(rows)
    timed = any(stamp.time() != dt.time(0) for stamp in stamps.values())
    never_shut = listing.trades_at_weekends or any(vendor.is_open(headers) for vendor in VENDORS)
    if not (listing.in_us and timed):
        never_shut |= any(day.weekday() == 6 or (day.weekday() == 5 and day >= cboe.LAST_SATURDAY) for day in expiries)
        never_shut |= "discount" in headers or not (expiries or timed)
    if never_shut:
        return Calendar({}, True, {}, {}, {})
    traded, before_close, early, if_in_us = {}, {}, {}, {}
    for day, stamp in stamps.items():
        if listing.in_us:
            traded[day], before_close[day] = cboe.time_of_prices(stamp)
            continue
        traded[day] = day - dt.timedelta(max(day.weekday() - 4, 0))
        if traded[day] == day and stamp.time() != dt.time(0):
            if stamp.time() < _EARLIEST_CLOSE:
                early[day] = stamp.time()
            unknown = listing.exchange is None and not stamp.utcoffset()
            if unknown and (in_us := cboe.time_of_prices(stamp)[0]) != day:
                if_in_us[day] = in_us
    counts = collections.Counter(traded.values())
    if max(counts.values(), default=0) > 1:
        log.warn(
            "It holds days on which markets are shut, whose prices may repeat those of another of its days. They keep "
            "their dates. Leave them out if so."
        )
    moved = {day: earlier for day, earlier in traded.items() if earlier != day and counts[earlier] == 1}
    before_close = {
        traded[day]: left for day, left in before_close.items() if left and traded[day] == moved.get(day, day)
    }
    known = listing.in_us and (timed or listing.exchange is not None)
    return Calendar(moved, known and not any(map(cboe.depends_on_zone, stamps.values())), before_close, early, if_in_us)


def _latest_stamps(rows: pl.DataFrame) -> dict[dt.date, dt.datetime]:
    """Return each date's last time stamp as it was written, or its midnight if it has none."""
    latest = rows.group_by("date").agg(pl.col("moment", "offset").max()).drop_nulls("date")
    stamps = {}
    for day, moment, offset in latest.rows():
        if moment is None:
            stamps[day] = dt.datetime.combine(day, dt.time(0))
        else:
            stamp = dt.datetime.fromtimestamp(moment, dt.timezone(dt.timedelta(seconds=offset or 0)))
            stamps[day] = stamp.replace(tzinfo=None) if offset is None else stamp
    return stamps
