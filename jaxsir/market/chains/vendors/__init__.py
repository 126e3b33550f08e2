"""This package holds all that is known of particular vendors and exchanges, with a file for each."""

from jaxsir.market.chains.vendors import bloomberg, cboe, china, crypto, nse, optionmetrics, others, thinkorswim, yahoo

VENDORS = (
    cboe.VENDOR,
    bloomberg.VENDOR,
    china.VENDOR,
    crypto.VENDOR,
    nse.VENDOR,
    optionmetrics.VENDOR,
    thinkorswim.VENDOR,
    yahoo.VENDOR,
    *others.VENDORS,
)
