"""The spot and the date in the rows of text around a table."""

import datetime as dt
import itertools
import re

from jaxsir.market.dates import parse_time, readings
from jaxsir.market.log import Log
from jaxsir.market.numbers import parse_number

_SPOT = re.compile(r"(?i)(?:last|spot|underlying|index level)(?: price)?\s*(?:[:=]\s*(.*))?")
_LABEL = re.compile(r"(?i)^(?:quote |trade |valuation )?date\s*[:=,]|\bas o[fn]\b")
_SECTION = re.compile(r"(.+?) \((\d+)d\);")
_OPEN = dt.time(9, 30)


def title_spot(titles: list[list[str]]) -> float | None:
    for row in titles:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            if (match := _SPOT.fullmatch(cell)) and (spot := parse_number(match[1] or following)):
                return spot
        # CBOE before 2022: the ticker with its name in brackets, the last price, and its change.
        if len(row) == 3 and re.fullmatch(r"\S+ \(.+\)", row[0]) and parse_number(row[2]) is not None:
            return parse_number(row[1])
    return None


def title_stamp(titles: list[list[str]]) -> str | None:
    """The text of a time stamp or a labelled date. Any other date in a title may mean anything."""
    for row in titles:
        for text in (*row, *map(", ".join, itertools.pairwise(row))):  # a comma may have split it
            label = _LABEL.search(text)
            if (label or parse_time(text)) and any(readings(stamp := text[label.end() if label else 0 :])):
                return stamp
    return None


def section_date(titles: list[list[str]], log: Log) -> dt.date | None:
    """Bloomberg heads each expiry with its date and the days to it, as in "30-Nov-23 (20d); CSize 100"."""
    for row in titles:
        if row and (match := _SECTION.match(row[0])) and (expiry := readings(match[1])[0]):
            date = expiry - dt.timedelta(days=int(match[2]))
            log.note(f"The date is {date}, from the days to expiry in the headings.")
            return date
    return None


def trading_date(date: dt.date, stamp: str, log: Log) -> dt.date:
    """The day that the prices are from, for a download from a US exchange at this time stamp."""
    time = parse_time(stamp)
    if time is None or time == dt.time(0):
        return date
    zone = re.search(r"(?:GMT|UTC)\s*([+-]\d{1,2})", stamp)
    behind = int(zone[1]) + 4 if zone and zone[1] != "-5" else {"C": -1, "M": -2, "P": -3}.get(_us_zone(stamp), 0)
    moment = dt.datetime.combine(date, time) - dt.timedelta(hours=behind)  # in New York
    day = moment.date() - dt.timedelta(days=moment.time() < _OPEN)
    while day.weekday() >= 5 or _is_holiday(day):
        day -= dt.timedelta(days=1)
    if day != date:
        log.note(f"Saved on {date:%A} {date} at {time:%H:%M}, when the latest prices were those of {day}.")
    return day


def _us_zone(stamp: str) -> str:
    return match[1] if (match := re.search(r"\b([CMP])[SD]?T\b", stamp)) else ""


def _is_holiday(day: dt.date) -> bool:
    """The US exchanges' holidays, apart from Good Friday and closures for events."""
    week, fixed = (day.day - 1) // 7 + 1, [(1, 1), (7, 4), (12, 25), *([(6, 19)] if day.year > 2021 else [])]
    # A holiday on a Sunday is kept on Monday, and one on a Saturday on Friday, unless that is New Year's Eve.
    meant = day + dt.timedelta(days={0: -1, 4: int(day.day != 31)}.get(day.weekday(), 0))
    by_week = (day.month, day.weekday(), week) in ((1, 0, 3), (2, 0, 3), (9, 0, 1), (11, 3, 4))
    return (
        by_week
        or (day.month, day.weekday(), day.day > 24) == (5, 0, True)
        or any((d.month, d.day) in fixed for d in (day, meant))
    )
