"""Finds the day of a book's positions, in its titles or in a column."""

import datetime as dt
import re
from collections.abc import Sequence

import polars as pl

from jaxsir.market.tables.dates import readings
from jaxsir.market.tables.log import ReadingLog

_LABEL = (
    r"(?i)\bas[ -]o[fn]\b|\bdate downloaded|\bstatement for\b|^statement, data, period|"
    r"^\W*((valuation|report|position|export) )?date\s*[:=,]|\b(positions|portfolio|holdings|book) (on|at)\b"
)
_OF_US_BROKERS = r"(?i)positions for|statement for|date downloaded|\bET\b"
_DATE = (
    r"\b(?:\d{1,4}[/.-]\d\d?[/.-]\d{1,4}|[^\W\d_]{3,9}\.?[ -]\d\d?,?[ -]\d{4}|"
    r"\d\d?\.?[ -][^\W\d_]{3,9}\.?,?[ -]\d\d(?:\d\d)?|20\d{6})(?![\d:])"
)


def date_in_titles(texts: Sequence[str], dayfirst: bool | None, log: ReadingLog) -> dt.date | None:
    """Return the date that a title or a footer gives for the positions, or None. A period gives its last day."""
    for text in texts:
        if len(text) < 300 and (label := re.search(_LABEL, text)):
            dates = [date for date in re.findall(_DATE, text[label.end() :]) if any(readings(date))]
            if dates:
                is_us = re.search(_OF_US_BROKERS, text) is not None
                return _in_order(dates[-1], False if dayfirst is None and is_us else dayfirst, log)
    return None


def date_in_column(cells: pl.Series, dayfirst: bool | None, log: ReadingLog) -> dt.date | None:
    """Return the one date in a column of report dates. Several are an error, as the positions would count twice."""
    texts = [text for text in cells.drop_nulls().unique().sort() if any(readings(text))]
    if len(set(map(readings, texts))) > 1:
        raise log.error(
            f"it holds the positions of several days, such as {texts[0]} and {texts[-1]}. "
            "Pick one of them with --date (date=)."
        )
    return _in_order(texts[0], dayfirst, log) if texts else None


def _in_order(text: str, dayfirst: bool | None, log: ReadingLog) -> dt.date | None:
    """Return the date, or None with a warning if the order of its day and month is not known."""
    month_first, day_first = readings(text)
    if month_first is None or day_first is None or month_first == day_first:
        return month_first or day_first
    if dayfirst is None:
        log.warn(
            f"The date {text!r} may be day-first or month-first, and is not used. "
            "Pass --dayfirst or --monthfirst (dayfirst=True or False)."
        )
        return None
    return day_first if dayfirst else month_first
