"""Reads thinkorswim's position statement, in which the options stand below a row that names their underlying."""

import polars as pl

from jaxsir.market.books.sections import PositionTable

_TICKER = r"(?i)^(?:[$.]?[A-Z]{1,5}\d?(?:[./][A-Z]{0,3})?|/[A-Z\d]{1,6}(?::\w+)?(?:\[\w+\])?)$"
_OPTION = r"(?i)\d (CALL|PUT)\b"
_NESTED_OPTION = r"(?i)^\d+(/\d+)? .*\d (CALL|PUT)\b"
_SPREAD = r"(?i)^(vertical|calendar|diagonal|straddle|strangle|butterfly|(iron )?condor|covered|collar|single|custom)$"


def is_nested(section: PositionTable) -> bool:
    """Return whether a table lists its options below rows that name their underlyings, as thinkorswim does."""
    if "symbol" not in section.headers or "strike" in section.headers:
        return False
    return {"instrument", "qty", "days"} <= section.names or section.cells["symbol"].str.contains(_NESTED_OPTION).any()


def flattened(cells: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with the `underlying` and `spot` of their group, and `is_heading` set on the groups' headings.

    The shares are on the row below the ticker, under the company's name. Newer files have them on the ticker's row.
    """
    text = pl.col("symbol")
    is_ticker, is_spread = text.str.contains(_TICKER).fill_null(False), text.str.contains(_SPREAD).fill_null(False)
    has_quantity = pl.col("quantity").str.contains(r"^[^$]*\d[^$]*$").fill_null(False)
    is_named = ~is_ticker & ~is_spread & ~text.str.contains(_OPTION) & has_quantity & (pl.col("filled") > 2)
    is_shares = (is_ticker.shift(1) & is_named).fill_null(False)
    # Any other heading ends a group too, so that options never take the ticker of the group above theirs.
    is_other_heading = ~has_quantity & ~is_spread & ~text.str.contains(_OPTION) & ~is_ticker.shift(1, fill_value=False)
    group = (is_ticker | is_other_heading.fill_null(False)).cum_sum()
    cells = cells.with_columns(group=group).with_columns(
        is_shares=is_shares,
        is_heading=is_spread | (is_ticker & (~has_quantity | is_shares.shift(-1, fill_value=False))),
        ticker=pl.when(is_ticker).then(text).forward_fill().over("group"),
    )
    mark = pl.col("mark") if "mark" in cells.columns else pl.lit(None, pl.String)
    spot = pl.when(pl.col("is_shares") | (is_ticker & ~pl.col("is_heading"))).then(mark)
    return cells.with_columns(
        symbol=pl.when("is_shares").then("ticker").otherwise(text),
        underlying=pl.when(text.str.contains(_OPTION)).then("ticker"),
        spot=spot.forward_fill().over("group"),
    ).drop("is_shares", "group", "ticker")
