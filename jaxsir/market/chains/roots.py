"""Sort out the roots of one underlying: the standard one, its weekly twin, and those of adjusted contracts."""

import re

import polars as pl

from jaxsir.market.chains.listing import listing_of
from jaxsir.market.chains.vendors import cboe
from jaxsir.market.chains.vendors.base import QUOTE
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.log import ReadingLog

_ADJUSTED = r"[A-Z.]+\d"
_SAME_PRICE = 0.01  # as a share of the strike, this is more than the last hours of an option are worth
_SAME_FORWARD = 0.002  # as a share of the strike; those hours hardly change call less put


def of_one_underlying(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Drop adjusted contracts, mark the roots that settle at the open, and refuse a mixture of underlyings."""
    rows = _with_weekly_twins(_without_adjusted(rows, log), log)
    options = rows.select("underlying", "root").filter(rows["expiry_date"].is_not_null() | rows["span"].is_not_null())
    modern = rows.select(pl.col("expiry_date").min() > cboe.ROOTS_ARE_TICKERS).item()
    by_root = modern and rows.select(pl.col("vendor").count()).item()
    stated = distinct(options, "underlying") or (distinct(options, "root") if by_root else [])
    if len(names := sorted(set(map(cboe.underlying_of, stated)))) > 1:
        raise log.error(f"it mixes the underlyings {', '.join(names[:5])}. Keep the rows of one.")
    return rows


def _without_adjusted(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows without adjusted contracts. If there are no others, warn of one and refuse several.

    An adjusted root ends in a digit, as do the weekly roots of futures and of other markets, such as EW1. So it must be
    a plain root with a digit added, or have US symbols, or have other prices than the plain roots. A long ticker loses
    a letter to the digit: LBTYA becomes LBTA1.
    """
    roots, us_symbols = distinct(rows, "root"), listing_of(rows).us_symbols
    numbered = [root for root in roots if re.fullmatch(_ADJUSTED, root)]
    if plain := [root for root in roots if root not in numbered]:
        adjusted = [root for root in numbered if us_symbols or root[:-1] in plain or _prices_differ(rows, root, plain)]
        return log.drop(rows, pl.col("root").is_in(adjusted), "adjusted contract") if adjusted else rows
    if us_symbols and len(numbered) > 1:
        raise log.error(f"it mixes the adjusted contracts {', '.join(numbered[:5])}. Keep the rows of one.")
    if us_symbols and numbered:
        log.warn(
            f"{numbered[0]} is an adjusted contract, which delivers something else than the stock. "
            "Pass the value of that, per share, as --spot (spot=)."
        )
    return rows


def _with_weekly_twins(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with the columns morning and underlying filled in where roots R and RW are one US index.

    Such an index has the root RW for its weekly options, and keeps the root R for those that settle at the open.
    """
    roots = distinct(rows, "root")
    for root in roots:
        if f"{root}W" in roots and not cboe.is_index(root) and _are_twins(rows, root, log):
            stated = pl.col("underlying").replace(f"{root}W", root)
            rows = rows.with_columns(
                morning=pl.coalesce("morning", pl.col("root") == root),
                underlying=pl.coalesce(stated, pl.col("root").replace(f"{root}W", root)),
            )
    return rows


def _are_twins(rows: pl.DataFrame, root: str, log: ReadingLog) -> bool:
    """Return whether `root` and its form with a W are the morning and evening options on one US index.

    Raise if the options that both list show them to be different stocks, such as DO and DOW.
    """
    listing, differ = listing_of(rows), _prices_differ(rows, root, [f"{root}W"])
    if differ:
        raise log.error(f"by their prices, it mixes the underlyings {root}, {root}W. Keep the rows of one.")
    if listing.in_us and differ is not None:
        return True
    monthly, weekly = (rows.filter(root=name) for name in (root, f"{root}W"))
    share_expiries, share_strikes = (bool(set(monthly[x]) & set(weekly[x])) for x in ("expiry_date", "strike"))
    # Elsewhere, weekly options settle as the monthly ones do, and skip their expiries.
    likely = (share_strikes and not share_expiries) if listing.in_us else (differ is False and not listing.exchange)
    if not likely:
        return False
    log.warn(
        f"{root} and {root}W are taken as the morning and evening options on one US index. If they settle otherwise, "
        "add a column am_settlement of 1 or 0. If they are different underlyings, keep the rows of one."
    )
    return True


def _prices_differ(rows: pl.DataFrame, root: str, others: list[str]) -> bool | None:
    """Return whether the options common to `root` and `others` show two underlyings, or None if they share none."""
    option = ["expiry_date", "strike", "call"]
    terms = rows.select("root", *option, quote=QUOTE.fill_nan(None) / pl.col("strike")).filter(pl.col("quote") > 0)
    both = terms.filter(root=root).join(terms.filter(pl.col("root").is_in(others)), on=option).unique(option)
    if both.is_empty():
        return None
    gaps = both.select(*option, gap=pl.col("quote") - pl.col("quote_right"))
    pairs = gaps.filter(call=True).join(gaps.filter(call=False), on=["expiry_date", "strike"])
    in_price = gaps.select(pl.col("gap").abs().median()).item()
    in_forward = pairs.select((pl.col("gap") - pl.col("gap_right")).median()).item() or 0.0
    return bool(in_price > _SAME_PRICE or abs(in_forward) > _SAME_FORWARD)
