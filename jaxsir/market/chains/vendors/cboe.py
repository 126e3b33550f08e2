"""Describe Cboe's downloads, and what the US options exchanges share: symbols, indices, hours and holidays."""

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Container

import polars as pl

from jaxsir.market.chains.vendors.base import STRIKE, Family, Vendor
from jaxsir.market.tables.numbers import parse_number

AM_SETTLED = ("SPX", "NDX", "RUT", "DJX", "MNX", "XAU", "HGX")
"""The index options with these roots settle on the opening prices of their expiry date."""
SESSION_DAYS = 6.5 / 24
"""This fraction of a day lies between the opening bell and the close."""
LAST_SATURDAY = dt.date(2016, 1, 1)
"""Options listed until 2013 expired on the Saturday after their last day. All of them expired before this date."""
ROOTS_ARE_TICKERS = dt.date(2010, 6, 1)
"""Before this date, one underlying had many unrelated roots."""

_INDEX = "(SPX|XSP|NDX|NQX|XND|MNX|RUT|MRUT|DJX|XEO|XAU|HGX|MXEA|MXEF)(?:W|P|Q|PM)?"
_OPEN, _CLOSE, _EARLY_CLOSE = dt.time(9, 30), dt.time(16), dt.time(13)
_PACIFIC_OPEN = dt.time(6, 30)
_MIDNIGHTS = (dt.time(4), dt.time(5), dt.time(6))  # midnight in New York and Chicago, in UTC


def underlying_of(root: str) -> str:
    """Return the index that a root such as SPXW belongs to, or any other root as it is."""
    return match[1] if (match := re.fullmatch(_INDEX, root)) else root


def is_index(name: str) -> bool:
    """Return whether a root or ticker is that of a known US index with European options."""
    return bool(re.fullmatch(_INDEX, name))


def trading_day(day: dt.date) -> dt.date:
    """Return that day, or the last one before it on which the exchanges were open."""
    while day.weekday() >= 5 or day in _holidays():
        day -= dt.timedelta(days=1)
    return day


def time_of_prices(stamp: dt.datetime) -> tuple[dt.date, float]:
    """Return the trading day of the latest prices at a time stamp, and the days that were left until its close.

    A stamp without a zone is of New York. One at midnight is a mere date, also if it was converted to UTC.
    """
    if stamp.time() == dt.time(0) or (stamp.time() in _MIDNIGHTS and not stamp.utcoffset()):
        return trading_day(stamp.date()), 0.0
    if stamp.tzinfo is not None:
        stamp = stamp.astimezone(zoneinfo.ZoneInfo("America/New_York")).replace(tzinfo=None)
    day = trading_day(stamp.date() - dt.timedelta(days=stamp.time() < _OPEN))
    after_thanksgiving = day.month == 11 and day.weekday() == 4 and 23 <= day.day <= 29
    close = _EARLY_CLOSE if after_thanksgiving or (day.month, day.day) in ((7, 3), (12, 24)) else _CLOSE
    return day, max((dt.datetime.combine(day, close) - stamp) / dt.timedelta(days=1), 0.0)


def depends_on_zone(stamp: dt.datetime) -> bool:
    """Return whether a stamp has no zone, and is before the open in New York but during the session further west."""
    return stamp.tzinfo is None and _PACIFIC_OPEN <= stamp.time() < _OPEN and trading_day(stamp.date()) == stamp.date()


@functools.cache
def _holidays() -> Container[dt.date]:
    """Return the holidays of the New York Stock Exchange."""
    import holidays

    return holidays.financial_holidays("NYSE")


def _spot(title: list[str]) -> float | None:
    """Return the spot in a title from before 2022: the ticker with its name in brackets, last price and change."""
    is_old = len(title) == 3 and re.fullmatch(r"\S+ \(.+\)", title[0]) and parse_number(title[2]) is not None
    return parse_number(title[1]) if is_old else None


_letter = pl.col("letter").replace_strict({chr(65 + i): i for i in range(24)}, default=None, return_dtype=pl.Int64)

VENDOR = Vendor(
    "cboe",
    columns={
        "bid": "bideod bid1545",
        "ask": "askeod ask1545",
        "last": "lastsale",
        "spot_bid": "underlyingbideod underlyingbid1545",
        "spot_ask": "underlyingaskeod underlyingask1545",
    },
    symbols=[
        Family(  # the OCC's: SPXW240419C05000000
            r"^[.\-]?(?:O:)?(?P<root>[A-Z]{1,6}\d?)\s*(?P<date>\d{6})(?P<type>[CP])(?P<strike>\d{8})$",
            {"strike": pl.col("strike").cast(pl.Float64) / 1000},
        ),
        # The same with a plain strike, as brokers write it: .SPXW240419C5000
        Family(rf"^[.\-]?(?P<root>[A-Z]{{1,6}})(?P<date>\d{{6}})(?P<type>[CP]){STRIKE}$"),
        Family(  # before 2019: 2018 Oct 17 1700.00 (SPXW1817J1700), where the letter is the month and the type
            rf"{STRIKE} \((?P<root>[A-Z]{{1,6}}\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])[\d.]+(?:-\w)?\)$",
            {
                "expiry_date": pl.format("20{}-{}-{}", "year", _letter % 12 + 1, "day").str.to_date("%F", strict=False),
                "call": _letter < 12,
            },
        ),
    ],
    european=_INDEX,
    on_futures="VIXW?|VRO",
    in_us=True,
    spot_in=_spot,
)
