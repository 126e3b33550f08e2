"""The markets of `jaxsir risk`: saved fits, and chains that are fitted where the book needs them."""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import jaxsir as js
from jaxsir.core.names import BAND, MIN_DAYS, SIDE
from jaxsir.core.progress import progress
from jaxsir.market.books.tickers import normal_ticker
from jaxsir.market.tables.dates import DAYS_PER_YEAR, as_date
from jaxsir.models.registry import parse_name
from jaxsir.risk.markets import fits_in, matched

_SAVED = re.compile(rb'\s*\{\s*"format"\s*:\s*"jaxsir"')
_WIDEST_BAND = 1.5  # beyond it quotes are a tick or two, and the fit takes twice as long


class MarketFile(NamedTuple):
    """A MARKET of the command line, with what the user says about it."""

    path: Path
    ticker: str | None = None
    spots: dict[str | None, float] = {}  # noqa: RUF012
    """The prices that --spot gives, by ticker or under None."""

    @classmethod
    def of(cls, text: str) -> "MarketFile":
        """Return the market that FILE or TICKER=FILE names."""
        ticker, _, path = text.partition("=")
        if ticker and path and not Path(text).exists():
            return cls(Path(path), normal_ticker(ticker))
        return cls(Path(text))

    @property
    def is_saved(self) -> bool:
        """Whether jaxsir wrote the file, which is otherwise a chain."""
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return bool(_SAVED.match(file.read(200)))


class Markets(NamedTuple):
    """The fits by underlying, or the one fit for a book that names none, with warnings about what was guessed."""

    fits: Any
    warnings: list[str]


def with_spots(files: list[MarketFile], texts: list[str]) -> list[MarketFile]:
    """Return the files with the values of --spot, each of which is PRICE or TICKER=PRICE."""
    spots: dict[str | None, float] = {}
    for ticker, _, number in (text.rpartition("=") for text in texts):
        try:
            spots[normal_ticker(ticker) if ticker else None] = float(number)
        except ValueError:
            raise ValueError(f"--spot needs a number, not {number!r}, as in --spot SPY=771.33.") from None
    if None in spots and sum(not file.is_saved for file in files) != 1:
        raise ValueError(
            "--spot PRICE is for one chain. With several, write --spot TICKER=PRICE. A saved fit keeps its own spot."
        )
    return [file._replace(spots=spots) for file in files]


def fitted_markets(files: list[MarketFile], book: js.Book, model: str, **reading: Any) -> Markets:
    """Return the market of each of the book's underlyings that has a file. `reading` goes to `read_quotes`."""
    opened = [_opened(file, reading) for file in files]
    names = [file.ticker or market.underlying for file, market in zip(files, opened, strict=True)]
    chains = {name for name, market in zip(names, opened, strict=True) if isinstance(market, js.Quotes)}
    if unused := sorted(name for name in files[0].spots if name is not None and name not in chains):
        raise ValueError(f"--spot names {unused[0]}, and no chain does. Write its file as {unused[0]}=FILE.")
    spots = [market.spot if isinstance(market, js.Quotes) else float(market.model.spot) for market in opened]
    warnings: list[str] = []
    places = matched(list(zip(names, spots, (market.source for market in opened), strict=True)), book, warnings)
    for place in sorted(set(range(len(files))) - set(places.values())):
        warnings.append(f"{opened[place].source} is not used, since the book holds nothing on {names[place]}.")

    fits = {}
    for name, place in places.items():
        market = opened[place]
        if isinstance(market, js.Quotes):
            is_surface = parse_name(model)[0].kind.has_many_nodes
            market = js.calibrate(model, _selection(market, book, name, wings=is_surface), warn=False)
        fits[name] = market
    return Markets(fits.get(None, fits), warnings)


def _opened(file: MarketFile, reading: dict[str, Any]) -> js.Fit | js.Quotes:
    """Return the saved fit in the file, or else the chain in it, read with the keywords `reading` and any --spot."""
    if file.is_saved:
        ((_, fit),) = fits_in(js.load_fit(file.path))
        date = as_date(reading["date"], "--date") if reading.get("date") else fit.date
        if fit.date not in (None, date):
            raise ValueError(f"The fit in {file.path} is of {fit.date}, not of {date}. Leave out --date.")
        return dataclasses.replace(fit, date=date)

    def read(spot: float | None) -> js.Quotes:
        try:
            with progress(f"Reading {file.path.name}"):
                return js.read_quotes(file.path, spot=spot, **reading)
        except ValueError as error:
            raise ValueError(re.sub(r"--column (?=\w+=)", "--column chain.", str(error))) from None

    given = file.spots.get(file.ticker, file.spots.get(None))
    quotes = read(given)
    # Only the reading shows the ticker of a chain that the user has not named.
    return read(file.spots[quotes.underlying]) if given is None and quotes.underlying in file.spots else quotes


def _selection(quotes: js.Quotes, book: js.Book, underlying: str | None, wings: bool) -> js.Quotes:
    """Return the quotes that `jaxsir calibrate` would fit, widened to the book's first expiry on this underlying.

    With `wings`, the band of strikes is also widened towards the book's furthest strike.
    """
    options = book.table.select("underlying", "strike").with_columns(years=book._years_from(quotes.date or book.date))
    options = options.filter(pl.col("underlying").eq_missing(underlying), pl.col("years") > 0, pl.col("strike") > 0)
    strike, years = options["strike"].to_numpy(), options["years"].to_numpy()
    days = np.clip(np.floor(years.min(initial=1.0) * DAYS_PER_YEAR), 1, MIN_DAYS)
    forwards = np.interp(years, quotes.table["expiry"], quotes.table["forward"])
    reach = (abs(np.log(strike / forwards)) / np.sqrt(years)).max(initial=0.0)
    band = np.clip(1.1 * reach, BAND, _WIDEST_BAND) if wings else BAND
    return quotes.select(days=(days, None), side=SIDE, band=band)
