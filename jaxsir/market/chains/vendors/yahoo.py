"""Describe the chains of Yahoo Finance and of the library yfinance."""

from jaxsir.market.chains.vendors.base import Vendor


def _as_frame(chain: object) -> object:
    """Return the result of yfinance's `Ticker.option_chain` as one pandas frame, and any other source as it is.

    The symbols give the type and the expiry.
    """
    if hasattr(chain, "columns") or not (hasattr(chain, "calls") and hasattr(chain, "puts")):
        return chain
    import pandas as pd

    frame = pd.concat([chain.calls, chain.puts], ignore_index=True)
    about = getattr(chain, "underlying", None) or {}
    known = {"spot": about.get("regularMarketPrice"), "date": about.get("regularMarketTime")}
    return frame.assign(**{name: value for name, value in known.items() if value is not None})


VENDOR = Vendor(
    "yahoo",
    columns={"spot": "quoteregularmarketprice", "date": "quoteregularmarkettime"},
    as_frame=_as_frame,
)
