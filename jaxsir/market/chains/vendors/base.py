"""Define what can be known of a vendor or an exchange."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from jaxsir.market.tables.log import ReadingLog

PRICES = ("bid", "ask", "price", "last", "settle")
_midpoint = pl.when(pl.col("bid") > 0, pl.col("ask") >= pl.col("bid")).then((pl.col("bid") + pl.col("ask")) / 2)
_single = pl.when(pl.col("bid").is_null(), pl.col("ask").is_null()).then(pl.coalesce("price", "last"))
QUOTE = pl.coalesce(_midpoint, _single).replace(0.0, None).fill_nan(None)
"""This is a row's midpoint or single price, or null if it has no live quote. It serves the checks before cleaning."""
STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"


class Family(NamedTuple):
    """A way to spell symbols, in capitals."""

    pattern: str
    """A regular expression with the groups root, date (YYMMDD), type (C or P) and strike, or others for `parts`."""
    parts: Mapping[str, pl.Expr] = {}
    """Expressions for expiry_date, call or strike from the pattern's groups, where the usual ones do not serve."""


class ExpiryHeading(NamedTuple):
    """What a heading says of the options below it."""

    expiry: dt.date
    date: dt.date
    rate: float | None


@dataclasses.dataclass(frozen=True)
class Vendor:
    """The column names, symbols and conventions of one vendor or exchange."""

    name: str
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The vendor's own column names for each meaning, as a `Vocabulary` takes them."""
    symbols: Sequence[Family] = ()
    types: Mapping[str, tuple[bool, str | None]] = dataclasses.field(default_factory=dict)
    """Maps the vendor's own words for types to whether each is a call, and to its style if the word tells that."""
    european: str = "$^"
    """A pattern for the underlyings and roots that the exchange lists with European exercise."""
    on_futures: str = "$^"
    """A pattern for the exchange's volatility indices, whose options are on futures."""
    in_us: bool = False
    """Whether the vendor's symbols and names are those of options that trade in the US."""
    trades_at_weekends: bool = False
    """Whether the options with the vendor's symbols or names may trade on a Saturday or Sunday."""
    is_open: Callable[[Mapping[str, str]], bool] = lambda headers: False
    """Returns, from a table's headers, whether its dates are all days of trading, even at a weekend."""
    spot_in: Callable[[list[str]], float | None] = lambda title: None
    """Returns the spot in a title of the vendor's own form, or None."""
    section_in: Callable[[list[str]], ExpiryHeading | None] = lambda title: None
    """Returns what a heading of the vendor's own form says about the options below it, or None."""
    as_frame: Callable[[object], object] = lambda source: source
    """Turns an object of the vendor's Python library into a data frame, and leaves any other alone."""
    adjust: Callable[[pl.DataFrame, Mapping[str, str], ReadingLog], pl.DataFrame] = lambda rows, headers, log: rows
    """Applies the vendor's conventions to parsed rows, if the rows are that vendor's."""
