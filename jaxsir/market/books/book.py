"""Defines `Book`, a table of positions in options and stock."""

import dataclasses
import datetime as dt

import numpy as np
import polars as pl

from jaxsir.market.chains.expiries import last_trading_days
from jaxsir.market.chains.vendors import cboe
from jaxsir.market.tables.dates import DAYS_PER_YEAR


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Book:
    """Positions in options and stock, as `read_book` returns them.

    Attributes:
        table: one position per row, in the order of the file. `underlying` is the ticker, and `kind` is "option" or
            "stock". `strike`, `expiry_date`, `call` and `american` are null for stock, and `expiry_date` also where
            the file gives a time to expiry and no date. `quantity` is negative for a short position, and
            `multiplier` is the number of shares per contract. The file's other columns follow as text.
        date: the day of the positions, if known.
        dropped: how many rows were left out, by reason.
        notes: what was inferred from the file.
        warnings: what was assumed and should be checked.
        source: the name of the file.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> rows = pl.DataFrame({"Symbol": ["ABC", "-ABC300621C100", "Total"], "Quantity": [200, -2, None]})
        >>> book = js.read_book(rows)
        >>> print(book.table.select("underlying", "kind", "quantity", "multiplier").rows(), book.dropped)
        [('ABC', 'stock', 200.0, 1.0), ('ABC', 'option', -2.0, 100.0)] {'total': 1}
    """

    table: pl.DataFrame
    date: dt.date | None
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str
    _details: pl.DataFrame
    """A second table with one row for each position in `table`, which holds what valuation needs besides its terms.

    `line` is the position's line in the file. `years` is the time to expiry where the file gives no expiry date, and
    `morning` flags options that settle at the open. `mark` is the broker's price per share, `mark_value` its signed
    value of the whole position, and `spot` its price of the underlying. Each is null where the file lacks it.
    """

    def _years_from(self, date: dt.date | None) -> np.ndarray:
        """Return each row's years to expiry: NaN for stock, 0 on the expiry day, and negative after it."""
        expiries, years = self.table["expiry_date"], self._details["years"]
        if not expiries.count():
            return years.to_numpy().copy()
        if date is None:
            raise ValueError(
                f"{self.source} gives expiry dates, and the day of the valuation is not known. "
                "Pass --date YYYY-MM-DD (date=)."
            )
        whole = (last_trading_days(expiries, self.table["underlying"].is_not_null()) - date).dt.total_days().to_numpy()
        days = whole - cboe.SESSION_DAYS * self._details["morning"].to_numpy() * (whole != 0)
        return np.where(np.isnan(days), years.to_numpy(), days / DAYS_PER_YEAR)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        options = int((self.table["kind"] == "option").sum())
        names = self.table["underlying"].drop_nulls().unique(maintain_order=True).to_list()
        on = f" on {', '.join(names[:5])}" if names else ""
        on += f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        day = f", as of {self.date}" if self.date else ""
        return (
            f"<Book: {options:,} option and {len(self) - options:,} stock positions{on}{day}; "
            f"{sum(self.dropped.values()):,} rows dropped>"
        )
