"""Match each position of a book to its market, and find its time to expiry there."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxsir.calibration.result.fit import Fit
from jaxsir.contracts.stock import American, European
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import FINITE, as_real, require
from jaxsir.core.types import RealLike
from jaxsir.market.books.book import Book
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.methods.base import Method
from jaxsir.risk.implied import listed_options
from jaxsir.risk.listed import ListedOptions
from jaxsir.risk.markets import Market, fits_in, matched

TERMS = ("underlying", "kind", "strike", "expiry_date", "call", "american", "quantity", "multiplier")
"""The columns with which every book's table starts."""
NO_MARKET, EXPIRED = "no market", "expired"

_FAR_STRIKE = 3.0  # a median strike beyond this ratio to the spot suggests the wrong market
_NAMED = 12  # a message names at most this many underlyings
# An option's volatility counts as extrapolated beyond this ratio to the last fitted expiry or moneyness.
_BEYOND = 1.25


@dataclasses.dataclass(frozen=True)
class Holding:
    """The positions on one underlying. Those that are the same option share one element of `options`."""

    underlying: str | None
    fit: Fit
    date: dt.date | None
    rows: Int[np.ndarray, " positions"]
    """The places of the positions in the book."""
    sizes: Float[np.ndarray, " positions"]
    """Each position's quantity times its multiplier."""
    places: Int[np.ndarray, " positions"]
    """Each position's place in `options`, or -1 for the stock."""
    options: ListedOptions

    def by_position(
        self, of_options: Float[np.ndarray, " options"], of_stock: float
    ) -> Float[np.ndarray, " positions"]:
        """Return a figure for each position, from those of the distinct options and of the stock."""
        return np.append(of_options, of_stock)[self.places]

    @property
    def option_sizes(self) -> Float[np.ndarray, " options"]:
        """Return the net size of the positions in each distinct option."""
        return np.bincount(self.places + 1, self.sizes, len(self.options.strike) + 1)[1:]

    @property
    def shares(self) -> float:
        """Return the net number of shares of the stock that are held."""
        return float(self.sizes[self.places < 0].sum())


@dataclasses.dataclass(frozen=True)
class Holdings:
    """A book that has been matched to its markets."""

    source: str
    """The name of the book's file."""
    table: pl.DataFrame
    """The book's table, with every position."""
    marks: pl.DataFrame
    """The broker's `mark` and `mark_value` for the same rows."""
    held: list[Holding]
    reasons: pl.Series
    """Why each position is left out, or null."""
    warnings: list[str]

    def omissions(self) -> list[str]:
        """Return a sentence for each reason for which positions are left out, with their underlyings."""
        remedies = {
            NO_MARKET: ("for want of a market", "Pass a chain or a fit for each underlying."),
            EXPIRED: ("because they expired before their market's date", "Check the dates of book and market."),
        }
        found = []
        for reason, (cause, remedy) in remedies.items():
            names = self.table["underlying"].filter(self.reasons == reason).fill_null("no underlying")
            counts = [f"{name} ({count:,})" for name, count in names.value_counts().sort("underlying").rows()]
            more = f", and {len(counts) - _NAMED:,} more underlyings" if len(counts) > _NAMED else ""
            if counts:
                found.append(
                    f"{len(names):,} of {len(self.table):,} positions are left out {cause}: "
                    f"{', '.join(counts[:_NAMED])}{more}. {remedy}"
                )
        return found

    def mismatches(self) -> list[str]:
        """Return a sentence for each sign that a market is not the right one."""
        found = []
        if len({holding.date for holding in self.held} - {None}) > 1:
            days = ", ".join(f"{holding.underlying} of {holding.date}" for holding in self.held[:_NAMED])
            found.append(f"The markets are of different days, and each values its positions on its own: {days}.")
        for holding in self.held:
            strikes, spot = holding.options.strike[holding.options.strike > 0], holding.options.spot
            if len(strikes) and not 1 / _FAR_STRIKE < np.median(strikes) / spot < _FAR_STRIKE:
                found.append(
                    f"The strikes on {holding.underlying or 'the underlying'} are near {np.median(strikes):g}, and its "
                    f"market's spot is {spot:.6g}. Check that this is the right market."
                )
        return found

    def warn(self) -> None:
        """Warn the caller of a public function of the omissions and the mismatches."""
        for text in (*self.omissions(), *self.mismatches()):
            warn_caller(text, UserWarning)


def is_listed(book: object) -> bool:
    """Return whether this is a book, or plain options that are valued as a book's are."""
    return isinstance(book, Book) or type(book) in (European, American)


def holdings_of(
    market: Market,
    book: Any,
    quantity: RealLike = 1.0,
    method: Method | None = None,
    counted_from: Mapping[str | None, dt.date | None] | None = None,
    keeps_expired: bool = False,
) -> Holdings:
    """Return a `Book`, or `European` or `American` options, times `quantity` and matched to the market.

    Args:
        counted_from: by underlying, the day from which expiries in years count, if not the market's.
        keeps_expired: keep the options that have expired, with an expiry of zero.
    """
    if not is_listed(book):
        raise TypeError(
            f"book is of type {type(book).__name__}: pass the result of read_book, or European or American options. "
            "Another contract's full revaluation needs a new fit for each move, but `risk` gives its Greeks."
        )
    fits = fits_in(market)
    quantities = sizes_of(quantity, (len(book),) if isinstance(book, Book) else book.shape)
    book = book if isinstance(book, Book) else _as_book(book)
    table, notices = book.table.with_columns(pl.col("quantity") * quantities), list(book.warnings)
    places = matched([(name, float(fit.model.spot), fit.source) for name, fit in fits], book, notices)

    held, reasons = [], np.full(len(table), NO_MARKET, dtype=object)
    for name, place in places.items():
        given_name, fit = fits[place]
        date = fit.date or book.date
        rows = table.select(TERMS).with_columns(expiry=book._years_from(date)).with_row_index()
        rows = rows.filter(pl.col("underlying").eq_missing(name))
        if date is not None and (start := (counted_from or {}).get(name)):
            elapsed = (date - start).days / DAYS_PER_YEAR
            rows = rows.with_columns(pl.col("expiry") - elapsed * pl.col("expiry_date").is_null())
        if keeps_expired:
            rows = rows.with_columns(pl.col("expiry").clip(0.0))
        reasons[rows["index"].to_numpy()] = EXPIRED
        rows = rows.filter((pl.col("kind") == "stock") | (pl.col("expiry") >= 0))
        reasons[rows["index"].to_numpy()] = None
        if len(rows):
            held.append(_holding(name or given_name, fit, date, _with_intraday_hours(rows, fit), method))
            notices += _cautions(held[-1], book.date)
    marks = book._details.select("mark", pl.col("mark_value") * quantities)
    return Holdings(book.source, table, marks, held, pl.Series(list(reasons), dtype=pl.String), notices)


def sizes_of(quantity: RealLike, shape: tuple[int, ...]) -> Float[np.ndarray, " positions"]:
    """Return the argument `quantity` as a vector with an element for each of the positions, which have that shape."""
    require(FINITE, quantity=(numbers := as_real(quantity, "quantity")))
    try:
        return np.broadcast_to(np.asarray(numbers, dtype=float), shape).ravel()
    except ValueError:
        raise ValueError(
            f"quantity has shape {numbers.shape}: it must be one number, or broadcast to the positions' {shape}."
        ) from None


def _as_book(options: European | American) -> Book:
    """Return a book that holds one of each of the options."""
    fields = {
        name: np.broadcast_to(getattr(options, name), options.shape).ravel() for name in ("strike", "expiry", "call")
    }
    frame, nothing = pl.DataFrame(fields), pl.lit(None, pl.Float64)
    table = frame.with_columns(
        underlying=pl.lit(None, pl.String),
        kind=pl.lit("option"),
        expiry_date=pl.lit(None, pl.Date),
        american=isinstance(options, American),
        quantity=1.0,
        multiplier=1.0,
    )
    details = frame.select(years="expiry", mark=nothing, mark_value=nothing, spot=nothing)
    return Book(table=table.select(TERMS), date=None, dropped={}, notes=(), warnings=(), source="", _details=details)


def _with_intraday_hours(rows: pl.DataFrame, fit: Fit) -> pl.DataFrame:
    """Return the positions with the hours that the chain counts beyond whole days, as a snapshot before the close does.

    An option takes the time to expiry of the fit's nearest quotes of its date, and any other date takes their hours.
    """
    quoted = fit.residuals.select("expiry_date", quoted="expiry").drop_nulls().unique()
    if fit.date is None or quoted.is_empty():
        return rows
    hours = pl.col("quoted") - (pl.col("expiry_date") - fit.date).dt.total_days() / DAYS_PER_YEAR
    extra = quoted.select(hours.median().clip(0.0, 1 / DAYS_PER_YEAR)).item()
    rows = rows.with_columns(pl.col("expiry") + extra * (pl.col("expiry_date").is_not_null() & (pl.col("expiry") > 0)))
    nearest = rows.select("expiry_date", "expiry").unique().join(quoted, on="expiry_date")
    nearest = nearest.sort((pl.col("quoted") - pl.col("expiry")).abs()).unique(["expiry_date", "expiry"], keep="first")
    rows = rows.join(nearest, on=["expiry_date", "expiry"], how="left").sort("index")
    return rows.with_columns(expiry=pl.coalesce("quoted", "expiry"))


def _holding(name: str | None, fit: Fit, date: dt.date | None, rows: pl.DataFrame, method: Method | None) -> Holding:
    """Return the holding of one underlying's positions, with each distinct option valued once under the fit.

    The rows need the `TERMS`, expiry in years, and index, which is the position's place in the book.
    """
    keys = ["expiry", "call", "strike", "american"]
    terms = rows.filter(kind="option").select(keys).unique().sort(keys)
    places = rows.join(terms.with_row_index("place"), on=keys, how="left").sort("index")["place"].cast(pl.Int64)
    sizes = (rows["quantity"] * rows["multiplier"]).to_numpy()
    options = listed_options(fit, terms, method)
    return Holding(name, fit, date, rows["index"].to_numpy(), sizes, places.fill_null(-1).to_numpy(), options)


def _cautions(holding: Holding, book_date: dt.date | None) -> list[str]:
    """Return warnings about one underlying: its fit's own, other tickers or dates, expiring or extrapolated options."""
    fit, name = holding.fit, holding.underlying or "the underlying"
    found = [f"{holding.underlying or 'The fit'}: {text}" for text in fit.warnings]
    if fit.underlying not in (None, holding.underlying):
        found.append(f"The positions on {name} are valued with the chain of {fit.underlying}, at its spot.")
    if None not in (fit.date, book_date) and fit.date != book_date:
        found.append(
            f"The book is of {book_date}, and the positions on {name} are valued on their market's {fit.date}."
        )
    if count := int(holding.by_position(holding.options.expiry == 0, 0.0).sum()):
        found.append(f"{count:,} options on {name} expire today, and are taken at their exercise value.")
    if count := int(holding.by_position(_is_extrapolated(holding.options, fit), 0.0).sum()):
        days = fit.residuals["expiry"].to_numpy() * DAYS_PER_YEAR
        found.append(
            f"The volatilities of {count:,} options on {name} are extrapolated, since they lie beyond the "
            f"strikes or the expiries ({days.min():,.0f} to {days.max():,.0f} days) that were fitted."
        )
    return found


def _is_extrapolated(options: ListedOptions, fit: Fit) -> Bool[np.ndarray, " options"]:
    """Return flags on the options well beyond the fitted expiries, or out of the money beyond the fitted strikes."""
    quotes, expiry = fit.residuals, np.where(options.expiry > 0, options.expiry, np.nan)
    times = quotes["expiry"].to_numpy()
    fitted = np.log((quotes["strike"] / quotes["forward"]).to_numpy()) / np.sqrt(times)
    forwards = options.spot * np.exp((options.rate - options.dividend_yield) * expiry)
    distance = np.log(np.maximum(options.strike / forwards, 1e-9)) / np.sqrt(expiry)
    in_wings = np.where(options.call, distance > _BEYOND * fitted.max(), distance < _BEYOND * fitted.min())
    return in_wings | (expiry < times.min() / _BEYOND) | (expiry > times.max() * _BEYOND)
