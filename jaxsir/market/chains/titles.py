"""Read the text around a table for the spot, the date, and the expiry or type of the rows below.

A title is the list of the filled cells in one row of such text.
"""

import itertools
import re

import polars as pl

from jaxsir.market.chains.symbols import type_of
from jaxsir.market.chains.vendors import VENDORS
from jaxsir.market.chains.vendors.base import ExpiryHeading
from jaxsir.market.tables.dates import parse_time, readings
from jaxsir.market.tables.numbers import is_number, parse_number
from jaxsir.market.tables.table import Table

_SPOT = re.compile(r"(?i)(?:last|spot|underlying|index level)(?: price)?\s*(?:[:=]\s*(.*))?")
_DATE = r"(?:date|datum|fecha|data)"
_DAY_LABEL = re.compile(
    rf"(?i)^(?:(?:quote|trade|valuation|pricing|export) )?{_DATE}(?: (?:d.)?(?:export|cotation|valorisation)\w*)?"
    r"\s*[:=,]|\bas o[fn]\b"
)
_QUOTED_ON = re.compile(r"(?i)\b(?:quotes?|prices|chain)\b(?:(?!expir|matur).)*? on (?=\d)")
_EXPIRY_LABEL = re.compile(rf"(?i)^(?:expir\w+|maturity|[ée]ch[ée]ance|verfall\w*)(?: {_DATE})?\s*[:=, ]")


def title_spot(title: list[str]) -> float | None:
    """Return the spot in a title such as "Last: 512.3", or in a vendor's own form, or None."""
    for cell, following in itertools.pairwise([*title, ""]):
        if (match := _SPOT.fullmatch(cell)) and (spot := parse_number(match[1] or following)):
            return spot
    return next(filter(None, (vendor.spot_in(title) for vendor in VENDORS)), None)


def spot_under_its_name(table: Table) -> pl.Series | None:
    """Return the spot from a small table above the chain: a row of names, such as Last, over a row of values."""
    spots = set()
    for names, values in itertools.pairwise(table.titles):
        if names.line and (values.sheet, values.line) == (names.sheet, names.line + 1):
            # Titles have lost their empty cells, so rows of different lengths line up only in their first.
            pairs = list(zip(names.cells, values.cells, strict=False))
            pairs = pairs if len(names.cells) == len(values.cells) else pairs[:1]
            spots |= {parse_number(value) for name, value in pairs if _SPOT.fullmatch(name) and is_number(value)}
    return pl.Series(list(spots), dtype=pl.Float64) if len(spots) == 1 else None


def title_stamp(title: list[str]) -> str | None:
    """Return the text of a title's time stamp or labelled quote date, or None. Any other date may mean anything."""
    for text in _phrases(title):
        label = _DAY_LABEL.search(text) or _QUOTED_ON.search(text)
        stamp = text[label.end() if label else 0 :].strip()
        if (label or parse_time(text)) and any(readings(stamp)) and title_expiry([text]) is None:
            return None if title_expiry(title) == stamp else stamp
    return None


def title_expiry(title: list[str]) -> str | None:
    """Return the text of the date after a label such as "Expiry:" in a title, or None."""
    found = (text[label.end() :].strip() for text in _phrases(title) if (label := _EXPIRY_LABEL.match(text)))
    return next((text for text in found if any(readings(text))), None)


def title_date(title: list[str]) -> str | None:
    """Return the text of a title that is a bare date, or None. Such a date is an expiry or the day of the quotes."""
    text = ", ".join(title)
    bare = len(title) <= 2 and not re.search(r"[:=]", text) and (not is_number(text) or len(text) in (8, 10))
    return text if bare and any(readings(text)) else None


def title_type(title: list[str]) -> bool | None:
    """Return True for a title such as "Calls", False for one such as "puts 2024-04-19", and None for any other."""
    words = re.findall(r"[^\W\d_]{3,}", title[0]) if len(title) == 1 else []
    types = {type_of(word) for word in words} - {None}
    return types.pop() if len(types) == 1 and len(words) <= 3 else None


def title_section(title: list[str]) -> ExpiryHeading | None:
    """Return what a vendor's heading says about the options below it, or None if the title is no such heading."""
    return next(filter(None, (vendor.section_in(title) for vendor in VENDORS)), None)


def _phrases(title: list[str]) -> list[str]:
    """Return a title's cells, and each two neighbours joined by a comma, since a separator may have split a phrase."""
    return [*title, *map(", ".join, itertools.pairwise(title))]
