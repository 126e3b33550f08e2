"""All that is known of particular vendors and exchanges, a file for each."""

import re

from jaxsir.market.chains.vendors import bloomberg, cboe, crypto, nse, optionmetrics, others, yahoo

VENDORS = (
    cboe.VENDOR,
    bloomberg.VENDOR,
    crypto.VENDOR,
    nse.VENDOR,
    optionmetrics.VENDOR,
    yahoo.VENDOR,
    *others.VENDORS,
)


def is_european(name: str) -> bool:
    return any(re.fullmatch(vendor.european, name) for vendor in VENDORS)


def is_on_futures(name: str) -> bool:
    return any(re.fullmatch(vendor.on_futures, name) for vendor in VENDORS)
