"""Describe the option chains that thinkorswim exports."""

import datetime as dt
import re

from jaxsir.market.chains.vendors.base import ExpiryHeading, Vendor
from jaxsir.market.tables.dates import readings


def _section(title: list[str]) -> ExpiryHeading | None:
    """Read a heading such as "15 MAR 30  (72)  100": the expiry, the days until it, and the contract size."""
    match = re.match(r"(\d\d? [A-Za-z]{3} \d\d) +\((\d{1,4})\) +\d", title[0])
    if not match or not (expiry := readings(match[1])[0]):
        return None
    return ExpiryHeading(expiry, expiry - dt.timedelta(days=int(match[2])), None)


VENDOR = Vendor("thinkorswim", section_in=_section)
