"""What can be known of a vendor or an exchange."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from jaxsir.market.tables.log import ReadingLog

PRICES = ("bid", "ask", "price", "last", "settle")
_midpoint = pl.when(pl.col("bid") > 0, pl.col("ask") >= pl.col("bid")).then((pl.col("bid") + pl.col("ask")) / 2)
_single = pl.when(pl.col("bid").is_null(), pl.col("ask").is_null()).then(pl.coalesce("price", "last"))
QUOTE = pl.coalesce(_midpoint, _single).replace(0.0, None).fill_nan(None)
"""A row's midpoint, or its single price; null if it has no live quote. It serves the checks made before cleaning."""
STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"


class Family(NamedTuple):
    """A way to spell symbols, in capitals."""

    pattern: str
    """With the groups root, date (YYMMDD), type (C or P) and strike, or with others and `parts`."""
    parts: Mapping[str, pl.Expr] = {}
    """The expiry_date, call or strike from those groups, where they are not read in the usual way."""


class ExpiryHeading(NamedTuple):
    """What a heading says of the options below it."""

    expiry: dt.date
    date: dt.date
    rate: float | None


@dataclasses.dataclass(frozen=True)
class Vendor:
    name: str
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """Its own names for each meaning, as a `Vocabulary` takes them."""
    symbols: Sequence[Family] = ()
    types: Mapping[str, tuple[bool, str | None]] = dataclasses.field(default_factory=dict)
    """Its own words for types: whether each is a call, and its style if the word tells that."""
    european: str = "$^"
    """A pattern for the underlyings and roots that it lists with European exercise."""
    on_futures: str = "$^"
    """Likewise for its volatility indices."""
    in_us: bool = False
    """Whether its symbols and names are those of options that trade in the US."""
    trades_at_weekends: bool = False
    """Whether the options with its symbols or names may trade on a Saturday or Sunday."""
    is_open: Callable[[Mapping[str, str]], bool] = lambda headers: False
    """Given a table's headers, whether its dates are all days of trading, even at a weekend."""
    spot_in: Callable[[list[str]], float | None] = lambda title: None
    section_in: Callable[[list[str]], ExpiryHeading | None] = lambda title: None
    as_frame: Callable[[Any], Any] = lambda source: source
    """Turns an object of its Python library into a data frame, and leaves any other alone."""
    adjust: Callable[[pl.DataFrame, Mapping[str, str], ReadingLog], pl.DataFrame] = lambda rows, headers, log: rows
    """Applies its conventions to parsed rows, if they are its own."""
