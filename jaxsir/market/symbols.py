"""What an option's symbol and its type cell say."""

import polars as pl

_CALLS = ("c", "call", "calls", "ce", "ca")
_PUTS = ("p", "put", "puts", "pe", "pa")
_NUMBER = r"\d+(?:\.\d+)?"
_part = pl.col


def _letter() -> pl.Expr:
    return _part("letter").replace_strict({chr(65 + i): i for i in range(24)}, default=None, return_dtype=pl.Int64)


# For each family of symbols: its pattern, and what differs from the first family in reading its parts.
_FAMILIES: list[tuple[str, dict[str, pl.Expr]]] = [
    (  # OCC: SPXW240419C05000000
        r"^[.\-]?(?:O:)?(?P<root>[A-Z]{1,6}\d?)\s*(?P<date>\d{6})(?P<type>[CP])(?P<strike>\d{8})$",
        {"strike": _part("strike").cast(pl.Float64) / 1000},
    ),
    (  # the same with a plain strike, as brokers write it: .SPXW240419C5000
        rf"^[.\-]?(?P<root>[A-Z]{{1,6}})(?P<date>\d{{6}})(?P<type>[CP])(?P<strike>{_NUMBER})$",
        {},
    ),
    (  # CBOE before 2019: 2018 Oct 17 1700.00 (SPXW1817J1700), where the letter is the month and the type
        rf"(?P<strike>{_NUMBER}) \((?P<root>[A-Z]{{1,6}}\d?)"
        r"(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])[\d.]+(?:-\w)?\)$",
        {
            "expiry_date": pl.format("20{}-{}-{}", "year", _letter() % 12 + 1, "day").str.to_date(
                "%Y-%m-%d", strict=False
            ),
            "call": _letter() < 12,
        },
    ),
    (  # Bloomberg: SPXW 11/30/23 C1200, perhaps with an exchange and a sector
        rf"^(?P<root>[A-Z0-9]{{1,6}})(?: [A-Z]{{2}})? (?P<date>\d\d?/\d\d?/\d\d) "
        rf"(?P<type>[CP])(?P<strike>{_NUMBER})(?: \w+)?$",
        {"expiry_date": _part("date").str.to_date("%m/%d/%y", strict=False)},
    ),
    (  # Deribit: BTC-28APR24-56000-P. Without a currency in its name, the premium is in the coin.
        rf"^(?P<root>[A-Z]+(?:_[A-Z]+)?)-(?P<date>\d\d?[A-Z]{{3}}\d\d)-(?P<strike>{_NUMBER})-(?P<type>[CP])$",
        {"expiry_date": _part("date").str.to_date("%d%b%y", strict=False), "inverse": ~_part("root").str.contains("_")},
    ),
]
_USUAL = {
    "root": _part("root"),
    "expiry_date": ("20" + _part("date")).str.to_date("%Y%m%d", strict=False),
    "call": _part("type") == "C",
    "strike": _part("strike").cast(pl.Float64),
    "inverse": pl.when(_part("root").is_not_null()).then(False),
}


def parse_symbols(symbols: pl.Series) -> pl.DataFrame:
    """Columns root, expiry_date, call, strike and inverse, null where a cell is no option symbol."""
    left, found = symbols.str.to_uppercase(), None
    for pattern, own in _FAMILIES:
        parsed = left.str.extract_groups(pattern).struct.unnest().select(**(_USUAL | own))
        found = (
            parsed
            if found is None
            else pl.DataFrame([old.fill_null(new) for old, new in zip(found, parsed, strict=True)])
        )
        left = left.set(parsed["root"].is_not_null(), None)
        if left.is_null().all():
            break
    assert found is not None
    return found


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
