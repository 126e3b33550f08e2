"""Which options of a chain may be exercised early."""

import re

import numpy as np
import polars as pl

from jaxsir.market.chains.parity import pairs_of
from jaxsir.market.chains.vendors import is_european
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.log import Log

_STYLES = {"european": False, "american": True}
_OVERRIDE = "Pass --exercise european (exercise=) if they are not."


def names_in(rows: pl.DataFrame) -> list[str]:
    """The underlyings, or failing them the roots."""
    return distinct(rows, "underlying") or distinct(rows, "root")


def is_american(cells: pl.Expr) -> pl.Expr:
    """Null for a cell that names neither style."""
    cells = cells.str.to_lowercase()
    return (
        pl.when(cells.str.contains(r"^(a|am|amer|american)$"))
        .then(True)
        .when(cells.str.contains(r"^(e|eu|eur|euro|european)$"))
        .then(False)
    )


def as_style(exercise: str | None) -> bool | None:
    if exercise is not None and (not isinstance(exercise, str) or exercise.lower() not in _STYLES):
        raise ValueError(f"exercise is {exercise!r}: it must be 'american' or 'european', or left out to be inferred.")
    return None if exercise is None else _STYLES[exercise.lower()]


def with_style(rows: pl.DataFrame, given: bool | None, log: Log) -> pl.DataFrame:
    """Add the column `american`: from the user, else from the file, else from the ticker and the prices."""
    if given is not None:
        return rows.with_columns(american=pl.lit(given))
    if rows.select(pl.col("early_exercise").count()).item():
        log.note("The prices are European equivalents already, as their column early_exercise shows.")
        return rows.with_columns(american=pl.lit(False))
    if not rows.select(pl.col("style").count()).item():
        return rows.with_columns(american=pl.lit(_inferred(rows, log)))
    stated = rows.select(is_american(pl.col("style"))).to_series()
    if stated.any():
        log.note("The file says that the options are American.")
    return rows.with_columns(american=stated.fill_null(_inferred(rows, log) if stated.null_count() else False))


def _inferred(rows: pl.DataFrame, log: Log) -> bool:
    names = names_in(rows)
    if any(map(is_european, names)):
        return False
    bend, rate = _parity(rows)
    if bend > 0.01:
        log.note(f"The options are taken as American, since puts in the money are too dear for parity. {_OVERRIDE}")
        return True
    stocks = [name for name in names if re.fullmatch(r"[A-Z.]{1,5}\d?", name)]
    if not stocks:
        return False
    if (abs(bend) < 0.1 * rate and rate > 0.01) or _keeps_parity_exactly(rows):
        log.note(f"The options on {stocks[0]} keep put-call parity, so they are taken as European.")
        return False
    log.note(f"The options are taken as American, since {stocks[0]} is no index that is known here. {_OVERRIDE}")
    return True


def _parity(rows: pl.DataFrame) -> tuple[float, float]:
    """By how much a year call less put bends down at high strikes, and the rate that its slope gives; or NaN.

    It is a straight line for European options.
    """
    times, found = rows["expiry"].unique().sort().to_numpy(), []
    for t, (strike, gap, *_) in zip(times, pairs_of(rows, times), strict=True):
        if t > 0.3 and min((gap > 0).sum(), (gap < 0).sum()) >= 5:
            low, high = (np.polyfit(strike[side], gap[side], 1)[0] for side in (gap > 0, gap < 0))
            found.append(((low - high) / t, (1 + high) / t))
    return tuple(np.median(found, axis=0)) if len(found) >= 2 else (np.nan, np.nan)


def _keeps_parity_exactly(rows: pl.DataFrame) -> bool:
    """To the cent, across the money, with discounting that shows. Early exercise would bend such a line."""
    lines = [pairs for pairs in pairs_of(rows, rows["expiry"].unique().to_numpy()) if len(pairs.strike) > 2]
    discounted = (p.gap[0] > 0 > p.gap[-1] and np.ptp(p.strike) - np.ptp(p.gap) > 8 * (p.tick or 1e-3) for p in lines)
    return all(pairs.on_a_line(least=3) for pairs in lines) and any(discounted)
