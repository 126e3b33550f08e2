"""What an option's symbol and its type cell say."""

import polars as pl

AM_SETTLED = ("SPX", "NDX", "RUT", "DJX", "MNX", "XAU", "HGX")
"""Roots of index options that settle on the opening prices of their expiry date."""

_OCC = r"^[.\-]?(?:O:)?(?P<root>[A-Z]{1,6}\d?)\s*(?P<date>\d{6})(?P<type>[CP])(?P<strike>\d{8})$"
_CALLS = ("c", "call", "calls", "ce", "ca")
_PUTS = ("p", "put", "puts", "pe", "pa")


def parse_symbols(symbols: pl.Series) -> pl.DataFrame:
    """Columns root, expiry_date, call and strike, null where a cell is no option symbol."""
    parts = symbols.str.to_uppercase().str.extract_groups(_OCC).struct.unnest()
    return parts.select(
        "root",
        expiry_date=("20" + pl.col("date")).str.to_date("%Y%m%d", strict=False),
        call=pl.col("type") == "C",
        strike=pl.col("strike").cast(pl.Float64) / 1000,
    )


def parse_types(cells: pl.Series, true_means: bool | None = None) -> pl.Series:
    """True for a call, False for a put and null for anything else.

    Args:
        true_means: the column is a flag, such as is_call, and this is what a true value stands for.
    """
    meanings = dict.fromkeys(_CALLS, True) | dict.fromkeys(_PUTS, False)
    if true_means is not None:
        meanings |= dict.fromkeys(("true", "1", "1.0", "yes"), true_means)
        meanings |= dict.fromkeys(("false", "0", "0.0", "no"), not true_means)
    return cells.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.Boolean)
