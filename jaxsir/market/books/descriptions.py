"""Parses the terms of an option from its symbol, or from the words in which a broker describes it."""

import calendar
import datetime as dt
import re

import polars as pl

from jaxsir.market.chains.symbols import parse_symbols
from jaxsir.market.chains.vendors import cboe
from jaxsir.market.tables.cells import lookup
from jaxsir.market.tables.dates import readings

_MONTH = "(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*"
_ROOT = r"(?P<root>[$^]?[A-Z][A-Z\d]{0,5}(?:[./ ][A-Z])?)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?|\.\d+)"
_TYPE = r"(?P<type>CALL|PUT|C|P)S?"
_DATE = (
    rf"(?P<date>{_MONTH}[ -]?\d\d?(?:,? '?|'|-)\d\d(?:\d\d)?|\d\d?[ -]?{_MONTH}[ -]?'?\d\d(?:\d\d)?|"
    r"\d{1,4}[/.-]\d\d?[/.-]\d{2,4}|\d{8}|\d{6})"
)
_TAGS = r"(?: ?[(\[][^)\]]*[)\]]| AM| PM)*"
_FORMS = [
    # ABC 06/21/2030 100.00 C; ABC JUN 21 2030 $100 CALL; ABC 21JUN30 100 C; SPX (SPXW) Jun21'30 5000 PUT @CBOE
    rf"^{_ROOT}(?: \((?P<class>[A-Z]+\d?)\))?(?: OPT)? {_DATE}{_TAGS} {_STRIKE} ?{_TYPE}\b",
    # ABC 6/21/2030 Call $100.00; ABC 300621 C 100.00
    rf"^{_ROOT} {_DATE} {_TYPE} ?{_STRIKE}(?: |$)",
    # ABC $100 Call 6/21/2030
    rf"^{_ROOT} {_STRIKE} {_TYPE} (?:EXP )?{_DATE}$",
    # CALL (ABC) ABC CORP JUN 21 30 $100 (100 SHS)
    rf"^{_TYPE} \({_ROOT}\).*?{_DATE} {_STRIKE}(?: \((?P<shares>\d+) SHS?\))?(?: |$)",
    # -ABC1300621C12.5, for an adjusted contract; ABC 300621C100
    r"^[.-]? ?(?P<root>[A-Z]{1,6}\d?) ?(?P<date>\d{6})(?P<type>[CP])(?P<strike>\d{1,5}(?:[.,]\d+)?)$",
    # ABC_062130C100
    r"^(?P<root>[A-Z]{1,6}\d?)_(?P<month_first>\d{6})(?P<type>[CP])(?P<strike>\d+(?:\.\d+)?)$",
    # thinkorswim's, below the row of the underlying: 100 (Weeklys) 7 JUN 30 100 CALL; 100 DEC 30 110 PUT
    rf"^(?:{_ROOT} )?(?P<shares>\d+)(?P<deliverable>/\d+)?{_TAGS} "
    rf"(?P<date>(?:\d\d? )?{_MONTH}\d? \d\d){_TAGS} {_STRIKE} (?P<type>CALL|PUT)\b",
    # CALL ABC CORP $100 EXP 06/21/30, which names no ticker
    rf"^(?P<type>CALL|PUT) .*\$(?P<strike>\d[\d,]*(?:\.\d+)?) EXP {_DATE}",
]
_PARTS = ("root", "class", "date", "month_first", "type", "strike", "shares", "deliverable")
_NOT_STANDARD = r"NON-?ST(AN)?D|\bADJ(USTED)?\b|\(US\$"
_SETTLES_AT_CLOSE = r"WEEKLY|QUARTERLY|\bEOM\b|\bPM\b"


def parse_terms(cells: pl.Series, dayfirst: bool | None) -> pl.DataFrame:
    """Return a row for each cell, whose `expiry_date` is null unless the cell names an option.

    The other columns are root, strike, call, vendor (null for a description), shares (per contract, if stated),
    adjusted (whether it is said to deliver something else) and morning (false if it is known to settle at the close).
    """
    texts = cells.drop_nulls().unique()
    plain = texts.str.to_uppercase().str.replace_all(r"\s+", " ").str.replace_all("\u2019", "'")
    terms = parse_symbols(plain).with_columns(text=texts, plain=plain, vendor=pl.col("vendor").cast(pl.String))
    is_symbol = pl.col("expiry_date").is_not_null()
    described = _described(terms.filter(~is_symbol, pl.col("plain").str.contains(r"\d")), dayfirst)
    found = pl.concat([terms.filter(is_symbol).drop("plain"), described], how="diagonal")
    return cells.to_frame("text").join(found, on="text", how="left", maintain_order="left").drop("text")


def _described(texts: pl.DataFrame, dayfirst: bool | None) -> pl.DataFrame:
    """Return the terms of those texts that follow one of the brokers' forms, in the columns of `parse_terms`.

    `texts` needs the columns text, which is kept, and plain, which is that text in upper case with single spaces.
    """
    unmatched = texts.select("text", "plain")
    parts = [pl.DataFrame(schema=dict.fromkeys(("text", "plain", *_PARTS), pl.String))]
    for form in _FORMS:
        matches = unmatched["plain"].str.contains(form)
        if matches.any():
            matched = unmatched.filter(matches).with_columns(groups=pl.col("plain").str.extract_groups(form))
            parts.append(matched.unnest("groups"))
            unmatched = unmatched.filter(~matches)
    found = pl.concat(parts, how="diagonal")

    written = found["date"].fill_null(found["month_first"].str.replace(r"(..)(..)(..)", "20${3}${1}${2}"))
    if dayfirst is None:  # US brokers put the month first, unless a date shows that this copy does not
        dayfirst = any(readings(text)[0] is None and readings(text)[1] for text in written.unique() if "/" in text)
    # Quarterly options that give only their month expire at its end.
    is_quarterly = found["plain"].str.contains(rf"QUARTERLYS\) {_MONTH}")
    written = (written + " END").zip_with(is_quarterly, written)
    expiry = lookup(written, lambda text: _expiry(text, dayfirst), pl.Date)
    # A description may name the index where the symbol has a weekly root. Only monthly options settle at the open.
    is_monthly = pl.lit(lookup(written, lambda text: _is_monthly(_expiry(text, dayfirst)), pl.Boolean))
    digits = pl.col("strike").str.replace_all(r",(\d{3})", "${1}").str.replace(",", ".")
    return found.select(
        "text",
        root=pl.coalesce("class", "root"),
        expiry_date=expiry,
        call=pl.col("type").str.starts_with("C"),
        strike=digits.cast(pl.Float64, strict=False),
        shares=pl.col("shares").cast(pl.Float64),
        adjusted=pl.col("deliverable").is_not_null() | pl.col("plain").str.contains(_NOT_STANDARD),
        morning=pl.when(~is_monthly | pl.col("plain").str.contains(_SETTLES_AT_CLOSE)).then(False),
    ).filter(pl.col("expiry_date").is_not_null())


def _expiry(text: str, dayfirst: bool) -> dt.date | None:
    """Return the date in a description. A month alone stands for its third Friday, and DEC1 for December's first."""
    if match := re.fullmatch(r"([A-Z]+)(\d?) (\d\d)( END)?", text):
        if (first := readings(f"1 {match[1]} {match[3]}")[0]) is None:
            return None
        last = first.replace(day=calendar.monthrange(first.year, first.month)[1])
        return cboe.trading_day(last if match[4] else _friday(first, int(match[2] or 3)))
    return readings(f"20{text}" if re.fullmatch(r"\d{6}", text) else text)[dayfirst]


def _friday(day: dt.date, week: int) -> dt.date:
    """Return the first, second or a later Friday in the month of a day."""
    first = day.replace(day=1)
    return first + dt.timedelta(7 * (week - 1) + (4 - first.weekday()) % 7)


def _is_monthly(expiry: dt.date | None) -> bool:
    """Return whether a date is the standard expiry of its month, or the Saturday to which that used to be dated."""
    if expiry is None:
        return False
    days_after = (expiry - _friday(expiry, 3)).days
    return days_after in (0, 1) or (days_after == -1 and cboe.trading_day(_friday(expiry, 3)) == expiry)
