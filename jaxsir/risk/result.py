"""`Risk` is the result of `risk`."""

import dataclasses
import datetime as dt

import polars as pl

from jaxsir.core.html import html_summary
from jaxsir.risk.holdings import Holdings
from jaxsir.risk.layout import as_text, pairs_table, totals_table


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Risk:
    """The value and the market Greeks of a book or a contract, as `risk` returns them.

    The tables are in the units of `greeks`: vega is per unit of volatility, theta per year and rho per unit of rate.
    Printed, the totals are per volatility point, per day and per basis point. For a contract other than a plain option,
    each figure has its numerical error beside it, in a column such as `delta_error`, or `error` in the buckets' tables.

    A contract on several assets has a position for each of them, with the Greeks in that asset. Its `value` and its
    `theta` are shared equally among those rows, so that they add up.

    Attributes:
        positions: a row for each position that was valued, in the book's order. After its terms and its `expiry` in
            years come, per unit, `price`, `vol`, `delta`, `gamma`, `vega`, `theta` and `rho`, and then `value`, which
            is price times quantity times multiplier. If the file has the broker's prices, `mark` holds them, and
            `far_from_mark` flags a large gap in the price or the value. The file's other columns follow.
        totals: a row for each `underlying`, with its `spot`, and the sums of `value` and of the five Greeks times
            quantity and multiplier.
        vega_by_expiry: the `vega` of each `underlying` in each `bucket`. A bucket holds the expiries after the one
            before it, up to and including its `years`, which end on the date `until`. The last one has no end.
        rho_by_tenor: the `rho` of each `underlying` at each `tenor`, for a shift of that zero rate which falls linearly
            to nothing at the neighbouring tenors.
        by_pair: for a contract on several assets, a row for each pair of an `underlying` and an `other`, with the total
            `cross_gamma` and the `correlation_risk`, which is per unit of their correlation. It is None otherwise.
        left_out: the positions that are in none of these tables, with their `reason`.
        warnings: what to know before relying on the figures.
        date: the day of the market, or the latest of several, if it is known.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": 0.2})
        >>> fit = js.calibrate("bs", js.read_quotes(smile, spot=100.0, curve=0.05, dividend=0.0))
        >>> result = js.risk(fit, js.European(strike=100.0, expiry=1.0), quantity=10)
        >>> print(result.vega_by_expiry.select("bucket", pl.col("vega").round(1)).rows())
        [('1M', 0.0), ('3M', 0.0), ('6M', 0.0), ('1Y', 375.2)]
    """

    positions: pl.DataFrame
    totals: pl.DataFrame
    vega_by_expiry: pl.DataFrame
    rho_by_tenor: pl.DataFrame
    left_out: pl.DataFrame
    warnings: tuple[str, ...]
    date: dt.date | None
    by_pair: pl.DataFrame | None = None
    _holdings: Holdings | None = None

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *map(as_text, self._tables()), *self.warnings])

    def _repr_html_(self) -> str:
        return html_summary(self._headline(), self._tables(), self.warnings)

    def _headline(self) -> str:
        """Return a line with the number of positions and the date."""
        day = f" on {self.date}" if self.date else ""
        return f"Risk of {len(self.positions):,} position{'s' * (len(self.positions) != 1)}{day}"

    def _tables(self) -> list[pl.DataFrame]:
        """Return the totals and any figures by pair of assets, as text in the trader's units."""
        return [totals_table(self.totals), *([] if self.by_pair is None else [pairs_table(self.by_pair)])]
