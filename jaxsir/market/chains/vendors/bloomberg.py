"""Describe the exports of Bloomberg's option monitor, OMON."""

import datetime as dt
import re

import polars as pl

from jaxsir.market.chains.vendors.base import STRIKE, ExpiryHeading, Family, Vendor
from jaxsir.market.tables.dates import readings
from jaxsir.market.tables.numbers import parse_number


def _section(title: list[str]) -> ExpiryHeading | None:
    """Read a heading such as "30-Nov-23 (20d); CSize 100; R 5.56", in any language. R is the rate in percent."""
    text = "; ".join(title)  # a semicolon may have been taken for the separator
    match = re.match(r"([^;(]+?) \((\d{1,5}) ?[^\W\d]{1,5}\);", text)
    if not match or not (expiry := readings(match[1])[0]):
        return None
    rate = parse_number(f"{found[1]}%") if (found := re.search(r"; *R (-?[\d.,]+)", text)) else None
    return ExpiryHeading(expiry, expiry - dt.timedelta(days=int(match[2])), rate)


VENDOR = Vendor(
    "bloomberg",
    columns={"volume": "volm", "implied_vol": "ivm"},
    symbols=[
        Family(  # SPXW 11/30/23 C1200, perhaps with an exchange and a sector
            r"^(?P<root>[A-Z0-9]{1,6})(?: [A-Z]{2})? (?P<date>\d\d?/\d\d?/\d\d) "
            rf"(?P<type>[CP]){STRIKE}(?: \w+)?$",
            {"expiry_date": pl.col("date").str.to_date("%m/%d/%y", strict=False)},
        )
    ],
    section_in=_section,
)
