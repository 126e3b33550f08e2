"""Parse an option's symbol, its type cell and the name of its underlying."""

import re

import polars as pl

from jaxsir.market.chains.vendors import VENDORS
from jaxsir.market.tables.cells import lookup

VENDOR = pl.Enum([vendor.name for vendor in VENDORS])

_SLICE = 200_000
_TYPES = {"c": (True, None), "p": (False, None)} | {word: x for vendor in VENDORS for word, x in vendor.types.items()}
_FLAGS = dict.fromkeys(("true", "1", "1.0", "yes"), True) | dict.fromkeys(("false", "0", "0.0", "no"), False)
_FAMILIES = [(vendor, family) for vendor in VENDORS for family in vendor.symbols]
_USUAL = {
    "root": pl.col("root"),
    "expiry_date": ("20" + pl.col("date")).str.to_date("%Y%m%d", strict=False),
    "call": pl.col("type") == "C",
    "strike": pl.col("strike").cast(pl.Float64, strict=False),
}


def parse_symbols(symbols: pl.Series) -> pl.DataFrame:
    """Return the columns root, expiry_date, call, strike and vendor, all null where a cell is no option symbol."""
    return pl.concat(_parse_slice(symbols.slice(start, _SLICE)) for start in range(0, max(len(symbols), 1), _SLICE))


def _parse_slice(symbols: pl.Series) -> pl.DataFrame:
    """Return the columns of `parse_symbols` for some symbols, each by the first family of spellings that it matches."""
    unmatched = symbols.str.to_uppercase()
    unmatched = unmatched.set(unmatched.str.contains(r"[^ -~]").fill_null(False), None)
    schema = {"root": pl.String, "expiry_date": pl.Date, "call": pl.Boolean, "strike": pl.Float64, "vendor": VENDOR}
    found = pl.DataFrame(schema=schema).clear(len(unmatched))  # type: ignore[arg-type]
    for vendor, (pattern, parts) in _FAMILIES:
        if unmatched.count() and (matches := unmatched.str.contains(pattern).fill_null(False)).any():
            whose = pl.when(pl.col("root").is_not_null()).then(pl.lit(vendor.name, VENDOR))
            parsed = unmatched.str.extract_groups(pattern).struct.unnest().select(**{**_USUAL, **parts}, vendor=whose)
            if matches.all():
                return parsed
            found = pl.DataFrame([old.fill_null(new) for old, new in zip(found, parsed, strict=True)])
            unmatched = unmatched.set(matches, None)
    return found


def is_symbol(text: str) -> bool:
    """Return whether the text is an option's symbol. For a few cells this is quicker than `parse_symbols`."""
    return any(re.search(family.pattern, text.upper()) for _, family in _FAMILIES)


def type_of(text: str) -> bool | None:
    """Return True for a call and False for a put, as in C, Puts, Call Option or callMap, and None for other text."""
    if match := re.fullmatch(r"(?i:(call|put)s?)(?:[ _](?i:options?)|[A-Z][a-z]\w*)?", text):
        return match[1].lower() == "call"
    return _TYPES.get(text.lower(), (None,))[0]


def parse_types(cells: pl.Series, true_means: bool | None = None) -> pl.Series:
    """Return True for each call, False for each put and null for anything else.

    Args:
        true_means: the column is a flag, such as is_call, and this is what a true value stands for.
    """

    def parse(text: str) -> bool | None:
        flag = None if true_means is None else _FLAGS.get(text.lower())
        return type_of(text) if flag is None else flag == true_means

    return lookup(cells, parse, pl.Boolean)


def style_of_type(text: str) -> str | None:
    """Return "american" or "european" if a word for a type also gives the style, as CE does, and otherwise None."""
    return _TYPES.get(text.lower(), (None, None))[1]


def ticker_of(text: str) -> str | None:
    """Return a ticker without vendors' marks, as in ^SPX, $SPX.X or AAPL US Equity, or None for other text."""
    match = re.fullmatch(r"[\^_$.]?([A-Z][A-Z\d.&/-]{0,11}?)(?:\.X|(?: [A-Z]{2})? (?:INDEX|EQUITY))?", text.upper())
    return match[1] if match else None
