"""Apply a table's conventions to its numbers, and detect tables that hold something other than one chain."""

import re

import numpy as np
import polars as pl

from jaxsir.market.chains.listing import Listing, listing_of
from jaxsir.market.chains.symbols import type_of
from jaxsir.market.chains.vendors import VENDORS, cboe
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.dates import readings
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.table import Table
from jaxsir.market.tables.unused import Caution, warn_of_spare

_ONE_KIND = "Keep only the rows of one kind."
_CAUTIONS = [
    Caution(
        f"contracts of different sizes may not belong together. {_ONE_KIND}",
        "multipl|contractsize|lotsize|shareper",
        if_varies=True,
    ),
    Caution(
        "the prices may have to be scaled by it.",
        "scal(e|ing)|divisor|^(price)?factor$|fxrate|exchangerate",
        r"^(?!1([.,]0*)?$)",
    ),
    Caution(f"prices in different currencies do not belong together. {_ONE_KIND}", "currency|ccy", if_varies=True),
    Caution(
        f"adjusted contracts deliver something else than the stock. {_ONE_KIND}",
        "^(is)?adjusted$|nonstandard|ismini|^mini$|isflex",
    ),
    Caution(
        "it may say which options settle at the open. If so, add a column am_settlement of 1 or 0.",
        "settle|expirytime|expirationtime",
        r"(?i)^(am?|open|morning)$",
    ),
    Caution(
        "it may give the style. Pass --exercise (exercise=).",
        "american|european|exercise|style",
        unless_named="pr[ic]|value",
    ),
    Caution(
        f"it names products that are not plain options on a stock. {_ONE_KIND}",
        value=r"(?i)\b(binary|digital|barrier|knock|asian|lookback|quanto|warrant|turbo|flex|fop|futures? option)",
    ),
    Caution(
        f"it may name several underlyings. {_ONE_KIND}",
        "under|ticker|sym|asset|stock|security|name|secid|isin|cusip|root|product",
        r"^\D{1,30}$|^\d{5,}$",
        if_varies=True,
        unless_named="exch|pr[ic]|vol|time|date",
    ),
    Caution(
        "it may hold dividends. To use them, pass --dividend (dividend=).", "^(cash)?div(idends?)?(amount)?$|exdiv"
    ),
]
_UNUSED_QUOTES = Caution(
    "it may hold the quotes. If so, pass --column bid=NAME --column ask=NAME.",
    "bid|ask|offer",
    unless_named="size|sz|qty|iv|vol|time|date|exch|und",
)


def apply_conventions(rows: pl.DataFrame, table: Table, log: ReadingLog) -> pl.DataFrame:
    """Return parsed rows with the vendors' conventions applied, and with a missing spot, price or type filled in.

    The columns that served only for this are dropped. Unused columns that may matter get a warning.
    """
    listing = listing_of(rows)
    names, roots = listing.names, distinct(rows, "root")
    _refuse_futures_options(listing, table, log)
    cautions = _CAUTIONS + [_UNUSED_QUOTES] * ("bid" not in table.headers)
    labels = sorted({title.cells[0] for title in table.titles if title.line == 0 and _is_ticker(title.cells)})
    if len(labels) > 1 and not names:
        log.warn(f"Its sheets are joined, though they may be of several underlyings: {', '.join(labels[:5])}.")
    if any(any(map(cboe.is_index, names)) or (listing.in_us and f"{root}W" in roots) for root in roots):
        cautions = [caution for caution in cautions if "settle" not in caution.name]  # the roots show the settlement
    warn_of_spare(table, cautions, log)
    if "spot_bid" in table.headers and (rows["spot_bid"] > 0).any():
        rows = rows.with_columns(pl.col("spot").fill_null((pl.col("spot_bid") + pl.col("spot_ask")) / 2))
    for vendor in VENDORS:
        rows = vendor.adjust(rows, table.headers, log)
    if "index" in table.headers:
        rows = rows.with_columns(pl.col("spot").fill_null(pl.col("index")))
    quoted = rows.select(pl.any_horizontal(pl.col("bid", "ask").is_finite().any())).item()
    if not quoted and rows["settle"].is_finite().any():
        log.note("Prices are the settlement prices.")
        rows = rows.with_columns(pl.col("price").fill_null(pl.col("settle")))
    if not quoted and table.headers.keys() & {"settle", "last"} and "price" not in table.headers:
        rows = log.drop(rows, pl.col("volume") == 0, "not traded, so its price is stale or a model's")
    if quoted and "price" in table.headers:
        _compare_prices(rows, table.headers["price"], log)
    untyped = rows["call"].is_null().all() and not table.headers.keys() & {"type", "is_call", "is_put"}
    rows = _with_inferred_types(rows, log) if untyped else rows
    return rows.drop("spot_bid", "spot_ask", "index", "settle", "volume", "quantity", "moment", "offset").with_columns(
        [pl.lit(None, pl.Float64).alias("last")] * quoted
    )


def _is_ticker(title: list[str]) -> bool:
    """Return whether a title's first cell looks like a ticker, and is neither an option type nor a month."""
    is_a_month = any(readings(f"1 {title[0]} 2000"))
    return bool(re.fullmatch("[A-Z]{1,5}", title[0])) and type_of(title[0]) is None and not is_a_month


def _compare_prices(rows: pl.DataFrame, header: str, log: ReadingLog) -> None:
    """Warn if the column price, which the file calls `header`, lies mostly outside bid and ask."""
    price, bid, ask = pl.col("price"), pl.col("bid"), pl.col("ask")
    outside = ~price.is_between(0.99 * bid - 0.01, 1.01 * ask + 0.01)
    if (rows.select(outside.filter(price > 0, ask > 0).mean()).item() or 0) > 0.5:
        log.warn(
            f"{header!r} is mostly outside bid and ask, whose midpoint is used. "
            f"To use it instead, pass {column_flag('price', header)}."
        )


def _refuse_futures_options(listing: Listing, table: Table, log: ReadingLog) -> None:
    """Raise if the chain's names or titles show that it holds options on a volatility index."""
    titled = any(re.search(r"\bVIX\b|(?i:volatility index)", cell) for title in table.titles for cell in title.cells)
    if (titled and not listing.names) or listing.on_futures:
        raise log.error(
            "these are options on a volatility index, whose underlying is a different future for each expiry. "
            "No model here describes that, so use options on a stock or a stock index."
        )


def _with_inferred_types(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows of a table that names no option types, read as volatilities or as options of one type.

    Prices that fall with the strike are of calls, and prices that rise are of puts. Any others are an error.
    """
    mid = pl.coalesce((pl.col("bid") + pl.col("ask")) / 2, "price", "last").fill_nan(None)
    priced = rows.with_columns(mid=mid).drop_nulls("mid").sort("strike")
    if priced.is_empty():
        return rows
    slices = priced.group_by("date", "expiry_date", "span")
    ends = slices.agg(low=pl.col("mid").min(), high=pl.col("mid").max())
    # Prices run over orders of magnitude across the strikes. Volatilities do not, and are far below an index's prices.
    stock_price = priced.select(pl.coalesce("forward", "spot", "strike").median()).item() or 0.0
    if ends.select(
        (pl.col("low") > 0.02).all() & (pl.col("low").median() < 2) & (pl.col("high").median() < stock_price / 500)
    ).item():
        log.note("Bid and ask are implied volatilities, by their size.")
        return rows.with_columns(bid_vol="bid", ask_vol="ask", implied_vol=mid).with_columns(
            pl.lit(None, pl.Float64).alias(name) for name in PRICES
        )
    steps = slices.agg(step=pl.col("mid").diff().drop_nulls().sign())["step"].explode().drop_nulls().to_numpy()
    if len(steps) < 3 or abs(steps.sum()) < 0.9 * np.abs(steps).sum():
        raise log.error("nothing says which options are calls. Add a type column, or pass --column type=NAME.")
    way, kind = ("fall", "calls") if steps.sum() < 0 else ("rise", "puts")
    log.warn(f"There is no type column. The prices {way} with the strike, so all are taken as {kind}.")
    return rows.with_columns(call=pl.lit(kind == "calls"))
