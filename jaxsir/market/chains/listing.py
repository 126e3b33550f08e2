"""Find where a chain's options are listed, as far as their symbols, names and time stamps show."""

import re
from typing import NamedTuple

import polars as pl

from jaxsir.market.chains.vendors import VENDORS
from jaxsir.market.chains.vendors.base import Vendor
from jaxsir.market.tables.cells import distinct

STOCK = "[A-Z]{1,4}"
"""This pattern matches the names that a US stock or fund may have too, as BTC and DAX do."""


class Listing(NamedTuple):
    """What a chain's names, symbols and time stamps show about the market in which it trades."""

    names: list[str]
    """The underlyings, or failing them the roots."""
    exchange: Vendor | None
    """The exchange that lists European options under one of these names."""
    on_futures: bool
    """Whether one of the names is that of a volatility index."""
    us_symbols: bool
    """Whether any option's symbol is spelt as in the US."""
    in_us: bool
    trades_at_weekends: bool


def listing_of(rows: pl.DataFrame) -> Listing:
    """Return the listing of parsed rows, from their columns underlying, root, vendor and us_zone.

    Under US symbols, a name from abroad that could be a US ticker is taken for that ticker.
    """
    names, spellings = distinct(rows, "underlying") or distinct(rows, "root"), distinct(rows, "vendor")
    by_symbols = [vendor for vendor in VENDORS if vendor.name in spellings]
    us_symbols = any(vendor.in_us for vendor in by_symbols)
    pairs = [
        (vendor, name)
        for vendor in VENDORS
        for name in names
        if vendor.in_us or not (us_symbols and re.fullmatch(STOCK, name))
    ]
    exchange = next((vendor for vendor, name in pairs if re.fullmatch(vendor.european, name)), None)
    on_futures = any(re.fullmatch(vendor.on_futures, name) for vendor, name in pairs)
    at_weekends = any(vendor.trades_at_weekends for vendor in (*by_symbols, exchange) if vendor)
    in_us = exchange.in_us if exchange else us_symbols or rows.select(pl.col("us_zone").any()).item()
    return Listing(names, exchange, on_futures, us_symbols, in_us and not at_weekends, at_weekends)
