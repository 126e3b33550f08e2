"""`Quotes` holds one day's option quotes on one underlying."""

import collections
import dataclasses
import datetime as dt
import functools
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.contracts.stock import European
from jaxsir.core.html import html_summary
from jaxsir.core.names import BAND, MIN_DAYS, SIDE
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.log import ReadingLog, describe
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.rates.curve import ZeroCurve

Range = tuple[float | None, float | None]

EMPTY_WARNING = "of the options have neither a bid nor an ask"
"""Marks the warning about a chain that is too empty to be fitted."""

_SIDES = {
    "all": (pl.lit(False), ""),
    "otm": (pl.col("call") != (pl.col("strike") >= pl.col("forward")), "in the money"),
    "calls": (~pl.col("call"), "not a call"),
    "puts": (pl.col("call"), "not a put"),
}


class AmericanChain(NamedTuple):
    """What a selection keeps of an American chain, so that its premiums can be taken from a fitted model."""

    table: pl.DataFrame
    """All the quotes, with their calls and puts at the same strikes, and with a column `american`."""
    spot: float
    """The spot at which early exercise is valued."""
    has_known_discounts: bool
    has_known_dividends: bool
    cash_dividends: CashDividends | None

    def at(self, rows: pl.DataFrame, values: Float[np.ndarray, " quotes"] | pl.Series) -> pl.Series:
        """Return the values for the options in `rows`, given a value for each row of `table`.

        Options are matched by expiry, strike and call. One that `table` lacks gets null.
        """
        keys = ["expiry", "strike", "call"]
        known = self.table.select(keys).with_columns(value=values)
        return rows.select(keys).with_row_index().join(known, on=keys, how="left").sort("index")["value"]


def curves_of(table: pl.DataFrame, spot: float) -> tuple[ZeroCurve, ZeroCurve]:
    """Return the zero rates and the dividend yields that give back a table's discount factors and forwards.

    The table must be sorted by expiry, and needs the columns expiry, discount and forward.
    """
    nodes = table.filter(pl.col("expiry").diff().ne_missing(0))
    times, discounts, forwards = (nodes[name].to_numpy() for name in ("expiry", "discount", "forward"))
    curve, dividend = (
        ZeroCurve(times=times, rates=-np.log(x) / times) for x in (discounts, discounts * forwards / spot)
    )
    return curve, dividend


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quotes:
    """Clean quotes, as `read_quotes` returns them.

    Attributes:
        table: one option per row, sorted by expiry and strike. `expiry` is in years, `price` is the midpoint where
            there are a bid and an ask, `implied_vol` is Black's, and `line` is the place in the source. For American
            options `price`, `bid`, `ask` and `implied_vol` are the European equivalents, `early_exercise` is the
            premium that was taken off, and `quoted_bid` and `quoted_ask` are the file's.
        spot: the price of the stock.
        date: the day of the quotes, if known.
        curve: zero rates that give back every `discount` of the table.
        dividend: dividend yields that give back every `forward` of the table.
        dropped: how many options were left out, by reason.
        notes: what was inferred from the file.
        warnings: what was assumed and should be checked.
        source: the name of the file.
        underlying: the ticker, spelt as in a `Book`, if the file's columns, symbols or titles give it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> near = quotes.select(moneyness=(0.95, 1.05))
        >>> print(near.table["strike"].to_list(), sum(near.dropped.values()))
        [100.0] 2
    """

    table: pl.DataFrame
    spot: float
    date: dt.date | None
    curve: ZeroCurve
    dividend: ZeroCurve
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str
    underlying: str | None = None
    _american: AmericanChain | None = None

    @functools.cached_property
    def contracts(self) -> European:
        """The options of `table`, in its order."""
        return European(**{name: self.table[name].to_numpy() for name in ("strike", "expiry", "call")})

    def select(
        self,
        days: Range | None = None,
        moneyness: Range | None = None,
        min_price: float | None = None,
        side: str = "all",
        *,
        band: float | None = None,
    ) -> "Quotes":
        """Return some of the quotes. The others are added to `dropped`, and the curves stay as they are.

        Ranges are (low, high), include both ends, and take None for an open end.

        Args:
            days: the range of calendar days to expiry to keep.
            moneyness: the range of spot/strike to keep.
            min_price: the lowest price kept.
            side: "otm" (out of the money, against the forward), "calls", "puts" or "all".
            band: keeps |ln(strike/forward)| <= band sqrt(expiry), a band that widens as the smile does.
        """
        if side not in _SIDES:
            raise ValueError(f"side is {side!r}: it must be one of {', '.join(map(repr, _SIDES))}.")
        # An option that settles at the open counts its last day as a whole one.
        span = (pl.col("expiry") * DAYS_PER_YEAR).round(6)
        by_date = (pl.col("expiry_date") - pl.lit(self.date, pl.Date)).dt.total_days()
        tests = [
            *_outside(by_date.cast(pl.Float64).fill_null(span), days, "days", "{side} {end:g} days to expiry"),
            *_outside(self.spot / pl.col("strike"), moneyness, "moneyness", "spot/strike {side} {end:g}"),
            _SIDES[side],
            *_outside(pl.col("price"), (min_price, None), "min_price", "price {side} {end:g}"),
        ]
        if band is not None:
            reach = (pl.col("strike") / pl.col("forward")).log().abs() / pl.col("expiry").sqrt()
            tests += _outside(reach, (None, band), "band", "strike beyond {end:g} sqrt(T) of the log forward")
        log, table = ReadingLog(self.source), self.table
        for where, reason in tests:
            table = log.drop(table, where, reason)
        if table.is_empty():
            raise log.error(f"the selection leaves no quote ({describe(log.dropped)}). Widen it.")
        return dataclasses.replace(self, table=table, dropped=dict(collections.Counter(self.dropped) + log.dropped))

    def select_default(self) -> "Quotes":
        """Return what `jaxsir calibrate` fits: quotes out of the money, of 7 days or more, within a `band` of 0.6."""
        return self.select(days=(MIN_DAYS, None), side=SIDE, band=BAND)

    def to_pandas(self) -> Any:
        """Return `table` as a pandas frame."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas. `.table` is a polars frame.") from None
        return pd.DataFrame({column.name: column.to_numpy() for column in self.table}, copy=True)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        expiry = self.table["expiry"].to_numpy()
        day = f" on {self.date}" if self.date else ""
        return (
            f"<Quotes: {len(self):,} options{day} at spot {self.spot:.8g}, {len(np.unique(expiry))} expiries from "
            f"{expiry.min():.3g} to {expiry.max():.3g} years; {sum(self.dropped.values()):,} dropped>"
        )

    def _repr_html_(self) -> str:
        dropped = [f"Dropped: {describe(self.dropped)}."] if self.dropped else []
        return html_summary(repr(self)[1:-1], [self.table.head(10)], [*self.warnings, *self.notes, *dropped])


def _outside(value: pl.Expr, ends: Range | None, name: str, reason: str) -> list[tuple[pl.Expr, str]]:
    """Return a condition and a reason to drop a quote, for each closed end of the range (low, high) of `value`.

    `name` is the argument's, for errors. `reason` is a template with the fields side and end.
    """
    if ends is None:
        return []
    try:
        low, high = (None if end is None else float(end) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {ends!r}: it must be a pair (low, high), with None for an open end.") from None
    if not (-np.inf if low is None else low) <= (np.inf if high is None else high):
        raise ValueError(f"{name} is {ends!r}: it needs numbers, the lower one first.")
    tests = [] if low is None else [(value < low, reason.format(side="under", end=low))]
    return tests + ([] if high is None else [(value > high, reason.format(side="over", end=high))])
