"""Works out what a listed option's symbol implies: its underlying, its exercise style and its multiplier."""

import re

import polars as pl

from jaxsir.market.books.kinds import OPTION
from jaxsir.market.books.tickers import normal_ticker
from jaxsir.market.chains.expiries import settles_at_open
from jaxsir.market.chains.listing import STOCK
from jaxsir.market.chains.style import is_american
from jaxsir.market.chains.vendors import VENDORS, cboe, crypto
from jaxsir.market.tables.cells import distinct, lookup
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog

_US_MULTIPLIER = 100.0
_US_EUROPEAN = "SPIKE|SPESG|NANOS|OSX|SOX|BKX|UTY|RUI|RLG|RLV|CBTX|MBTX|XDA|XDB|XDC|XDE|XDN|XDS"
"""The US index and currency options with European exercise, other than those that the reader of chains knows."""
_US_SYMBOLS = [vendor.name for vendor in VENDORS if vendor.in_us]


def with_conventions(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the positions with a normal `underlying`, and with the columns morning, american and in_us.

    `american` is null for stock, and where neither a column nor a symbol gives the style.

    Args:
        rows: positions with the columns line, kind, underlying, root, vendor, is_listed, adjusted, expiry_date, style
            and morning.
    """
    is_option, root = pl.col("kind") == OPTION, pl.col("root")
    rows = rows.with_columns(
        vendor=pl.col("vendor").cast(pl.String),
        underlying=lookup(rows["underlying"], normal_ticker, pl.String),
        by_root=lookup(rows["root"], normal_ticker, pl.String),
    )
    # thinkorswim names only the underlying, which then stands for the root.
    rows = rows.with_columns(root=pl.coalesce(root.str.strip_chars("$^"), pl.when("is_listed").then("underlying")))
    rows = rows.with_columns(morning=settles_at_open() & is_option, underlying=pl.coalesce("underlying", "by_root"))

    has_us_symbol = pl.col("vendor").is_in(_US_SYMBOLS).fill_null(False)
    may_be_us = has_us_symbol & pl.col("underlying").str.contains(f"^{STOCK}$")
    abroad = "|".join(f"{vendor.european}|{vendor.on_futures}" for vendor in VENDORS if not vendor.in_us)
    is_foreign_index = (_is_one_of(abroad) & ~may_be_us) | (pl.col("vendor") == crypto.VENDOR.name).fill_null(False)
    is_us_index = _is_one_of(f"{cboe.VENDOR.european}|{cboe.VENDOR.on_futures}|{_US_EUROPEAN}")
    is_us_name = has_us_symbol | pl.col("underlying").str.contains(r"^[A-Z]{1,6}\d?$").fill_null(False)
    rows = rows.with_columns(in_us=is_option & pl.col("is_listed") & ~is_foreign_index & is_us_name)
    by_symbol = pl.when(pl.col("in_us") & ~is_us_index).then(True).when(pl.col("in_us") | is_foreign_index).then(False)
    rows = rows.with_columns(
        american=pl.coalesce(is_american(pl.col("style")), pl.when(is_option, "is_listed").then(by_symbol))
    )
    return _with_adjusted_apart(rows, log)


def _is_one_of(names: str) -> pl.Expr:
    """Return whether a position's underlying or root matches a pattern."""
    return pl.any_horizontal(pl.col("underlying", "root").str.contains(f"^(?:{names})$")).fill_null(False)


def _with_adjusted_apart(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with adjusted contracts on an underlying of their own, as they are no options on the share."""
    has_numbered_root = pl.col("in_us") & pl.col("root").str.contains(r"^[A-Z]+\d$").fill_null(False)
    is_adjusted = has_numbered_root | pl.col("adjusted")
    name = pl.when(has_numbered_root).then("root").when("adjusted").then(pl.col("underlying") + "-ADJ")
    rows = rows.with_columns(underlying=pl.coalesce(name, "underlying"))
    if names := distinct(rows.filter(is_adjusted), "underlying"):
        log.warn(
            f"The options on {', '.join(names[:5])} are adjusted contracts, which deliver something else than the "
            "ordinary shares. They keep that name as their underlying, and need a market of their own."
        )
    return rows


def with_multipliers(rows: pl.DataFrame, given: float | None, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with `multiplier` filled: from the user, else the file, else 100 for US options, else 1.

    The rows need the columns line, kind, underlying, multiplier and in_us.
    """
    is_option, stated = pl.col("kind") == OPTION, pl.col("multiplier")
    if given is not None:
        return rows.with_columns(multiplier=pl.when(is_option).then(given).otherwise(1.0))
    if len(bad := rows.filter(is_option, stated.is_nan() | (stated <= 0))):
        raise log.error(
            f"on line {bad[LINE][0]} the multiplier is not a number above zero. "
            "Correct it, or pass --multiplier (multiplier=)."
        )
    unstated = rows.filter(is_option, stated.is_null())
    if unstated["in_us"].any():
        log.note("Listed US options are taken to be on 100 shares each.")
    if len(unknown := unstated.filter(~pl.col("in_us"))):
        is_named = unknown["underlying"].count() > 0 or len(unknown) < rows.select(is_option.sum()).item()
        (log.warn if is_named else log.note)(
            f"Nothing gives the multiplier of {len(unknown):,} options, so each is taken to be on one share. "
            "Otherwise add a column multiplier, or pass --multiplier (multiplier=)."
        )
    usual = pl.when("in_us").then(_US_MULTIPLIER).otherwise(1.0)
    return rows.with_columns(multiplier=pl.when(is_option).then(stated.fill_null(usual)).otherwise(1.0))


def with_styles(rows: pl.DataFrame, given: bool | None, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with `american` filled for every option: from the user, else as already found, else false.

    The rows need the columns kind, underlying, style and american.
    """
    is_option = pl.col("kind") == OPTION
    if given is not None:
        return rows.with_columns(american=pl.when(is_option).then(given))
    if rows.select((pl.col("american") & pl.col("style").is_null()).any()).item():
        log.note("Listed US options on stocks and funds are taken as American, and those on an index as European.")
    if len(unknown := rows.filter(is_option, pl.col("american").is_null())):
        on_stock = any(re.fullmatch("[A-Z]{1,5}", x) and not cboe.is_index(x) for x in distinct(unknown, "underlying"))
        (log.warn if on_stock or rows["american"].count() else log.note)(
            f"{len(unknown):,} of its options have no style, and are taken as European. "
            "Otherwise add a column style, or pass --exercise american (exercise=)."
        )
    return rows.with_columns(american=pl.when(is_option).then(pl.col("american").fill_null(False)))
