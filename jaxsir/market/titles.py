"""The spot and the date in the rows above a table."""

import datetime as dt
import itertools
import re

from jaxsir.market.dates import parse_time, readings
from jaxsir.market.log import Log
from jaxsir.market.numbers import parse_number

_SPOT = re.compile(r"(?i)(?:last|spot|underlying|index level)(?: price)?\s*(?:[:=]\s*(.*))?")
_OPEN = dt.time(9, 30)


def title_spot(titles: list[list[str]]) -> float | None:
    for row in titles:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            if (match := _SPOT.fullmatch(cell)) and (spot := parse_number(match[1] or following)):
                return spot
    return None


def title_stamp(titles: list[list[str]]) -> str | None:
    """The text of a time stamp or a labelled date. Any other date in a title may mean anything."""
    for row in titles:
        for text in (*row, *map(", ".join, itertools.pairwise(row))):  # a comma may have split it
            label = re.match(r"(?i)(?:quote |trade |valuation )?date\s*[:=,]|as of\b", text)
            if (label or parse_time(text)) and any(readings(stamp := text[label.end() if label else 0 :])):
                return stamp
    return None


def trading_date(date: dt.date, stamp: str, log: Log) -> dt.date:
    """The day that the prices are from, for a download from a US exchange at this time stamp."""
    time = parse_time(stamp)
    day = date - dt.timedelta(days=1 if time is not None and dt.time(0) < time < _OPEN else 0)
    while time is not None and day.weekday() >= 5:
        day -= dt.timedelta(days=1)
    if day != date:
        log.note(f"Saved on {date:%A} {date} at {time:%H:%M} with the market shut, so the prices are of {day}.")
    return day
