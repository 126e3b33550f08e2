"""Parses tickers as brokers write them in a list of positions."""

import re

from jaxsir.market.chains.tickers import normal_ticker

__all__ = ["normal_ticker", "ticker_in"]

_VENUE = r"\s+(?:@\S+|\(.*\)|STK|STOCK|(?:NASDAQ|NYSE|ARCA|AMEX|BATS|PINK|SMART|ISLAND|IEX|CBOE|TSE|LSE|IBIS)\S*)(?!\S)"
_TICKER = r"[A-Z][A-Z\d&]{0,5}(?:[./-][A-Z]{1,3}| [A-Z]| PR[A-Z]?)?"


def ticker_in(text: str) -> str | None:
    """Return the normal ticker in a cell such as "BRK B" or "AMZN NASDAQ.NMS", or None if the cell is no ticker."""
    ticker = normal_ticker(re.sub(_VENUE, "", text.upper()).removesuffix("."))
    return ticker if re.fullmatch(_TICKER, ticker) else None
