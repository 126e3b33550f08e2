"""Give an underlying's ticker one spelling, by which a chain and the positions of a book find each other."""

import re

import polars as pl

from jaxsir.market.chains.symbols import ticker_of
from jaxsir.market.chains.vendors import cboe
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.table import Table

_ALIASES = {"GSPC": "SPX", "INX": "SPX", "VIXW": "VIX"}
_TICKER = r"[$^]?[A-Z]{1,6}(?:[./][A-Z])?"
_IN_TITLES = [
    rf"^({_TICKER}) \((?![A-Z]{{3}}\)).+\)(?:,|$)",  # Cboe's, with the name in brackets
    rf"\b(?i:quotes?|chain|options?) (?i:for|on) ({_TICKER})(?![\w-])",
    rf"(?:^|, )(?i:underlying|ticker|symbol|underlying index)\s*[:=,]\s*({_TICKER})(?![\w-])",
    rf"^({_TICKER})(?: [A-Z]{{2}})? (?:Index|Equity)\b",
    rf"^(?!CALL|PUT|US |ALL |EOD )({_TICKER}) (?i:options?|option chain)\b",
]


def normal_ticker(text: str) -> str:
    """Return a ticker in the spelling that books and chains share.

    That is in capitals, without a vendor's marks, and with a share class joined on as in an option's symbol. The root
    of weekly index options becomes its index. So "spy" gives SPY, "$SPX.X" and SPXW give SPX, and BRK/B gives BRKB.
    """
    text = " ".join(text.upper().split())
    ticker = re.sub(r"^([A-Z]{1,5})[./ -]([A-Z])$", r"\1\2", ticker_of(text) or text)
    return _ALIASES.get(ticker) or cboe.underlying_of(ticker)


def ticker_in_titles(table: Table) -> str | None:
    """Return the ticker that the text around a chain names, or None if it names none or several."""
    texts = [", ".join(title.cells) for title in table.titles[:60] if title.line]
    found = {normal_ticker(match[1]) for text in texts for form in _IN_TITLES if (match := re.search(form, text))}
    return found.pop() if len(found) == 1 else None


def ticker_of_chain(rows: pl.DataFrame, in_titles: str | None) -> str | None:
    """Return a chain's ticker: from its column of underlyings, else from its roots, else from its titles."""
    roots = {normal_ticker(root) for root in distinct(rows, "root")}
    stated = {normal_ticker(name) for name in distinct(rows, "underlying")}
    if len(roots) == 1 and {root[:-1] for root in roots if root[-1].isdigit()} & stated:
        return roots.pop()  # an adjusted contract is not an option on the ordinary share
    if len(stated) == 1 and re.fullmatch(r"[A-Z\d&_/.-]{1,12}", name := stated.pop()):
        return name
    if in_titles and rows.select(pl.col("expiry_date").min() < cboe.ROOTS_ARE_TICKERS).item():
        return in_titles
    return roots.pop() if len(roots) == 1 else in_titles
