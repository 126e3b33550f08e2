"""Find which options of a chain may be exercised early."""

import re

import numpy as np
import polars as pl

from jaxsir.market.chains.listing import STOCK, Listing, listing_of
from jaxsir.market.chains.parity import Pairs, fit_discount, pairs_of
from jaxsir.market.tables.log import ReadingLog

_STYLES = {"european": False, "american": True}
_OVERRIDE = "Pass --exercise european (exercise=) if they are not."
# Early exercise matters if the slope of call less put changes across the money by this much for each year to expiry.
_BEND = 0.01
_DEAREST_SHARE = 1000.0  # higher strikes are taken to be of an index


def is_american(cells: pl.Expr) -> pl.Expr:
    """Return True for a cell that says American, False for one that says European, and null for any other."""
    cells = cells.str.to_lowercase()
    return (
        pl.when(cells.str.contains(r"^(a|am|amer|american)$"))
        .then(True)
        .when(cells.str.contains(r"^(e|eu|eur|euro|european)$"))
        .then(False)
    )


def as_style(exercise: str | None) -> bool | None:
    """Return whether the argument `exercise` says American, or None if it is left out. Raise for any other word."""
    if exercise is not None and (not isinstance(exercise, str) or exercise.lower() not in _STYLES):
        raise ValueError(f"exercise is {exercise!r}: it must be 'american' or 'european', or left out to be inferred.")
    return None if exercise is None else _STYLES[exercise.lower()]


def with_style(rows: pl.DataFrame, given: bool | None, log: ReadingLog) -> pl.DataFrame:
    """Add the column `american`: from the user, else from the file, else from the ticker and the prices."""
    if given is not None:
        return rows.with_columns(american=pl.lit(given))
    if rows.select(pl.col("early_exercise").count()).item():
        log.note("The prices are European equivalents already, as their column early_exercise shows.")
        return rows.with_columns(american=pl.lit(False))
    if not rows.select(pl.col("style").count()).item():
        return rows.with_columns(american=pl.lit(_seems_american(rows, log)))
    stated = rows.select(is_american(pl.col("style"))).to_series()
    if stated.any():
        log.note("The file says that the options are American.")
    return rows.with_columns(american=stated.fill_null(_seems_american(rows, log) if stated.null_count() else False))


def _seems_american(rows: pl.DataFrame, log: ReadingLog) -> bool:
    """Return whether options of no stated style are American, by the name of their underlying and by their prices."""
    listing = listing_of(rows)
    names = listing.names
    if listing.exchange is not None or rows.select(pl.col("morning").any()).item():
        return _overrules_the_name(rows, listing, log)
    bend, rate = _bend_and_rate(rows)
    if bend > _BEND:
        log.note(f"The options are taken as American, since puts in the money are too dear for parity. {_OVERRIDE}")
        return True
    stocks = [name for name in names if re.fullmatch(r"[A-Z.]{1,5}\d?", name)]
    if not stocks:
        return False
    if _keeps_parity(rows, bend, rate):
        log.note(f"The options on {stocks[0]} keep put-call parity, so they are taken as European.")
        return False
    log.note(f"The options are taken as American, since {stocks[0]} is no index that is known here. {_OVERRIDE}")
    return True


def _overrules_the_name(rows: pl.DataFrame, listing: Listing, log: ReadingLog) -> bool:
    """Return whether options with the name or the morning settlement of European ones are American by their prices."""
    name = listing.names[0] if listing.names else "an index"
    if _breaks_parity(rows):
        log.warn(
            f"Options on {name} are usually European, but these puts in the money are too dear for parity, so they "
            f"are taken as American. {_OVERRIDE}"
        )
        return True
    may_be_a_share = re.fullmatch(STOCK, name) and np.median(rows["strike"].to_numpy()) < _DEAREST_SHARE
    if listing.exchange and not listing.in_us and may_be_a_share and not _keeps_parity(rows, *_bend_and_rate(rows)):
        log.warn(
            f"The options are taken as European by the name {name}, which a US stock or fund may have too, and the "
            "prices do not decide. Pass --exercise american or european (exercise=)."
        )
    return False


def _breaks_parity(rows: pl.DataFrame) -> bool:
    """Return whether call less put bends down in the strike, far beyond its noise, at most long expiries.

    Among the puts in the money it must also fall one for one with the strike, as their exercise value does.
    """
    times, bent = rows["expiry"].unique().sort().to_numpy(), []
    times = times[times > 0.3][-6:]
    for t, pairs in zip(times, pairs_of(rows.filter(pl.col("expiry") > 0.3), times), strict=True):
        sides = [pairs.gap > 0, pairs.gap < 0]
        if min(side.sum() for side in sides) >= 5:
            halves = (Pairs(pairs.strike[x], pairs.gap[x], pairs.width[x], pairs.has_spreads) for x in sides)
            (low, low_error), (high, high_error) = map(fit_discount, halves)
            bent.append(high - low > max(_BEND * t, 3 * np.hypot(low_error, high_error)) and high > 0.97)
    return len(bent) >= 2 and sum(bent) > 0.75 * len(bent)


def _keeps_parity(rows: pl.DataFrame, bend: float, rate: float) -> bool:
    """Return whether the prices show European exercise, given the results of `_bend_and_rate`.

    They do if call less put hardly bends although the rate is high enough to bend it, or if parity holds exactly.
    """
    return (abs(bend) < 0.1 * rate and rate > 0.01) or _keeps_parity_exactly(rows)


def _bend_and_rate(rows: pl.DataFrame) -> tuple[float, float]:
    """Return how far call less put bends down at high strikes, per year to expiry, and the rate from its slope there.

    Call less put is a straight line for European options. Both figures are medians over the long expiries, and are NaN
    if fewer than two of those have enough pairs.
    """
    times, found = rows["expiry"].unique().sort().to_numpy(), []
    for t, (strike, gap, *_) in zip(times, pairs_of(rows, times), strict=True):
        if t > 0.3 and min((gap > 0).sum(), (gap < 0).sum()) >= 5:
            low, high = (np.polyfit(strike[side], gap[side], 1)[0] for side in (gap > 0, gap < 0))
            found.append(((low - high) / t, (1 + high) / t))
    return tuple(np.median(found, axis=0)) if len(found) >= 2 else (np.nan, np.nan)


def _keeps_parity_exactly(rows: pl.DataFrame) -> bool:
    """Return whether parity holds to the tick, across the money, and with discounting that shows in the prices.

    Early exercise would bend such a line.
    """
    lines = [pairs for pairs in pairs_of(rows, rows["expiry"].unique().to_numpy()) if len(pairs.strike) > 2]
    discounted = (p.gap[0] > 0 > p.gap[-1] and np.ptp(p.strike) - np.ptp(p.gap) > 8 * (p.tick or 1e-3) for p in lines)
    return all(pairs.on_a_line(least=3) for pairs in lines) and any(discounted)
