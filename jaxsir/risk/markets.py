"""Find which fit is the market of which underlying."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from jaxsir.calibration.result.fit import Fit
from jaxsir.market.books.book import Book
from jaxsir.market.books.tickers import normal_ticker
from jaxsir.models.equity.base import EquityModel

Market: TypeAlias = Fit | Mapping[str, Fit] | Sequence[Fit]

_NEAR_PRICE, _NEAR_STRIKE = 1.1, 1.5  # a stock price or a median strike is near a spot within these ratios
_NAMED_AS = 'as in {{"{0}": fit}}, or as {0}=FILE on the command line.'


def fits_in(market: Market) -> list[tuple[str | None, Fit]]:
    """Return each fit of a market, with the ticker that the user or the fit's chain gives it."""
    pairs: list[tuple[str | None, Any]]
    if isinstance(market, Mapping):
        pairs = [(normal_ticker(str(name)), fit) for name, fit in market.items()]
    else:
        fits = market if isinstance(market, list | tuple) else [market]
        pairs = [(getattr(fit, "underlying", None), fit) for fit in fits]
    if not pairs:
        raise ValueError("The market holds no fit. Pass the result of calibrate or load_fit.")
    for _, fit in pairs:
        if not isinstance(fit, Fit):
            raise TypeError(
                f"The market holds a {type(fit).__name__}: pass the result of calibrate or load_fit, or a dict of "
                "those by underlying. For the Greeks of a model alone, use `greeks`."
            )
        if not isinstance(fit.model, EquityModel):
            raise ValueError(
                f"The fit to {fit.source} is of a rate model, and market Greeks need a fit to an option chain. "
                "Fit.quote_risk gives the risk to quotes on caps and swaptions."
            )
    return pairs


def matched(markets: list[tuple[str | None, float, str]], book: Book, warnings: list[str]) -> dict[str | None, int]:
    """Return the index of the market of each underlying that has one.

    Args:
        markets: each market's ticker or None, its spot, and the name of its file.
        warnings: a list, which gains a warning for whatever had to be guessed.
    """
    tickers = [name for name, *_ in markets if name is not None]
    if repeated := sorted({name for name in tickers if tickers.count(name) > 1}):
        raise ValueError(f"There are several markets for {repeated[0]}. Keep one of them.")
    rows = book.table.select("underlying", "kind", "strike").hstack(book._details.select("mark", "spot"))
    stock_price = pl.coalesce("spot", pl.when(pl.col("kind") == "stock").then("mark")).median()
    medians = rows.group_by("underlying", maintain_order=True).agg(price=stock_price, strike=pl.col("strike").median())
    names = medians["underlying"].to_list()
    found: dict[str | None, int] = {name: i for i, (name, *_) in enumerate(markets) if name and name in names}
    if names == [None] and len(markets) > 1:
        raise ValueError("The book names no underlying, so it takes one market. Add a column `underlying` to it.")
    for i, (name, spot, source) in enumerate(markets):
        if len(names) == len(markets) == 1 and None in (name, names[0]):
            found[names[0]] = i
        elif name is None:
            others = medians.filter(pl.Series([each not in found for each in names]))
            found[_guess_underlying(spot, source, others, warnings)] = i
    if not found:
        held, given = (", ".join(str(x) for x in each[:8]) for each in (names, [name for name, *_ in markets]))
        raise ValueError(
            f"No position has a market: the book is on {held}, and the markets are for {given}. If a market goes by "
            f"another ticker, name it {_NAMED_AS.format(names[0])}"
        )
    return found


def _guess_underlying(spot: float, source: str, medians: pl.DataFrame, warnings: list[str]) -> str | None:
    """Return the one underlying whose price or strikes are near the spot of a market that names none.

    `medians` has a row for each candidate: its ticker, median stock price and median strike, any of which may be null.
    The guess is added to `warnings`. Raise unless there is exactly one.
    """
    near = [
        (name, strike)
        for name, price, strike in medians.rows()
        if (_ratio(price, spot) < _NEAR_PRICE if price else strike and _ratio(strike, spot) < _NEAR_STRIKE)
    ]
    names = [name for name, strike in near if strike is not None] or [name for name, _ in near]
    if len(names) != 1:
        which = f"it could be any of {', '.join(map(str, names[:5]))}" if names else "none in the book is near its spot"
        raise ValueError(
            f"The chain in {source} does not name its underlying, and {which}. "
            f"Name it, {_NAMED_AS.format(names[0] if names else 'SPY')}"
        )
    warnings.append(
        f"The chain in {source} does not name its underlying. It is taken as that of {names[0]}, which alone is "
        f"near its spot of {spot:.6g}."
    )
    return names[0]


def _ratio(a: float, b: float) -> float:
    """Return the larger of |a| / b and its inverse."""
    return float(np.exp(abs(np.log(abs(a) / b))))
