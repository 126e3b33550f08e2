"""The roots of one underlying: the standard one, its weekly twin, and those of adjusted contracts."""

import re

import polars as pl

from jaxsir.market.chains.listing import listing_of
from jaxsir.market.chains.vendors import cboe
from jaxsir.market.chains.vendors.base import QUOTE
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.log import Log

_ADJUSTED = r"[A-Z.]+\d"
_SAME_PRICE = 0.01  # of the strike, which is more than the last hours of an option are worth


def of_one_underlying(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Drop adjusted contracts, mark the roots that settle at the open, and refuse a mixture of underlyings."""
    rows = _with_weekly_twins(_without_adjusted(rows, log), log)
    options = rows.select("underlying", "root").filter(rows["expiry_date"].is_not_null() | rows["span"].is_not_null())
    modern = rows.select(pl.col("expiry_date").min() > cboe.ROOTS_ARE_TICKERS).item()
    by_root = modern and rows.select(pl.col("vendor").count()).item()
    stated = distinct(options, "underlying") or (distinct(options, "root") if by_root else [])
    if len(names := sorted(set(map(cboe.underlying_of, stated)))) > 1:
        raise log.error(f"it mixes the underlyings {', '.join(names[:5])}. Keep the rows of one.")
    return rows


def _without_adjusted(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """An adjusted root ends in a digit, for which a long ticker loses a letter: LBTYA becomes LBTA1."""
    listing = listing_of(rows)
    if listing.exchange and not listing.in_us:  # elsewhere a digit numbers the weeks
        return rows
    roots = distinct(rows, "root")
    if not (adjusted := [root for root in roots if re.fullmatch(_ADJUSTED, root)]):
        return rows
    if len(adjusted) < len(roots):
        return log.drop(rows, pl.col("root").is_in(adjusted), "adjusted contract")
    if listing.in_us and len(adjusted) > 1:
        raise log.error(f"it mixes the adjusted contracts {', '.join(adjusted[:5])}. Keep the rows of one.")
    if listing.in_us:
        log.warn(
            f"{adjusted[0]} is an adjusted contract, which delivers something else than the stock. "
            "Pass the value of that, per share, as --spot (spot=)."
        )
    return rows


def _with_weekly_twins(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """An index whose weekly options have the root RW keeps the root R for those that settle at the open."""
    roots = distinct(rows, "root")
    for root in roots:
        if f"{root}W" in roots and not cboe.is_index(root) and _are_twins(rows, root, log):
            stated = pl.col("underlying").replace(f"{root}W", root)
            rows = rows.with_columns(
                morning=pl.coalesce("morning", pl.col("root") == root),
                underlying=pl.coalesce(stated, pl.col("root").replace(f"{root}W", root)),
            )
    return rows


def _are_twins(rows: pl.DataFrame, root: str, log: Log) -> bool:
    """Check that two roots such as DO and DOW are not different stocks, by the options that both of them list."""
    terms = rows.select("root", "expiry_date", "strike", "call", quote=QUOTE)
    monthly, weekly = (terms.filter(root=name) for name in (root, f"{root}W"))
    both = monthly.join(weekly, on=["expiry_date", "strike", "call"])
    apart = both.select(((pl.col("quote") - pl.col("quote_right")).abs() / pl.col("strike")).median()).item()
    if apart is not None:
        return bool(apart < _SAME_PRICE)
    if set(monthly["expiry_date"]) & set(weekly["expiry_date"]) or not set(monthly["strike"]) & set(weekly["strike"]):
        return False
    log.warn(
        f"{root} and {root}W are taken as the morning and evening options on one index, though they share no expiry. "
        "If they are different underlyings, keep the rows of one."
    )
    return True
