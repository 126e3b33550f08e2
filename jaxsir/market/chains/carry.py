"""A discount factor and a forward for every expiry: from the user, else from parity, else from the file."""

import functools
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.chains.american.carry import Carry, Known, fit_carry
from jaxsir.market.chains.american.premiums import Stock
from jaxsir.market.chains.discounts import agree, count_of, rates_by_parity
from jaxsir.market.chains.parity import Pairs, fit_forward, pairs_of, runs_of
from jaxsir.market.tables.log import ReadingLog, describe
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.pricing.curves import discount


class GivenCarry(NamedTuple):
    spot: float | None
    curve: RateModel | None
    dividend: RateModel | CashDividends | None
    american: bool | None = None

    def stock(self, spot: float) -> Stock:
        return Stock(spot, self.dividend if isinstance(self.dividend, CashDividends) else None)


class Carried(NamedTuple):
    nodes: pl.DataFrame
    """Columns expiry, discount and forward, which is null where none can be had."""
    spot: float
    stock: Stock
    """For early exercise."""
    has_known_discounts: bool = False
    """Whether they come from the user or the file, and not from the prices."""

    def onto(self, rows: pl.DataFrame) -> pl.DataFrame:
        slot = self.nodes["expiry"].search_sorted(rows["expiry"]).clip(upper_bound=len(self.nodes) - 1)
        return rows.with_columns(self.nodes.drop("expiry")[slot])


def find_carry(rows: pl.DataFrame, given: GivenCarry, log: ReadingLog) -> Carried:
    """The rows must be sorted by expiry, strike and type."""
    times = np.array([rows["expiry"][start] for start, _ in runs_of(rows)])
    stated = {name: _by_expiry(rows, name) for name in ("discount", "forward", "rate", "yield")}
    rates = stated["rate"] if np.isfinite(stated["rate"]).all() else None
    discounts = _known_discounts(times, stated["discount"], given, log)
    has_known_discounts = discounts is not None
    fitted = None
    if rows["american"].any():
        prepaid = None if given.dividend is None else functools.partial(_prepaid, times, given, log)
        known = Known(None if given.spot is None else given.stock(given.spot), discounts, prepaid)
        if discounts is None and rates is not None:
            # The file's rates are used only if a fit that ignores them bears them out.
            free = fit_carry(rows, times, known, log.trial())
            if free is not None and agree(rates, -np.log(free.discounts) / times, free.rate_errors, log):
                log.note("Discount factors come from the file's rates.")
                known = known._replace(discounts=np.exp(-rates * times))
                has_known_discounts = True
        fitted = fit_carry(rows, times, known, log)
    converted = pl.col("early_exercise").is_not_null() & pl.col("forward").is_not_null()  # they keep their forwards
    pairs = pairs_of(rows, times, ~pl.col("american") & ~converted)
    if discounts is None:
        has_forwards = any(len(p.strike) for p in pairs) or bool((stated["forward"] > 0).any())
        discounts = _discounts(times, pairs, rates, has_forwards, given, log) if fitted is None else fitted.discounts
    in_file = stated["forward"]
    if given.spot is not None:
        in_file = np.where(in_file > 0, in_file, given.spot * np.exp(-stated["yield"] * times) / discounts)
    forwards = _forwards(times, pairs, fitted, in_file, discounts, given, log)
    spot = given.spot
    if spot is None:
        spot = float((discounts * forwards)[np.isfinite(forwards)][0])
        log.warn(
            f"There is no spot, so it is taken as {spot:.6g}, the nearest forward discounted. "
            "Pass --spot (spot=) to set it."
        )
    stock = given.stock(spot) if fitted is None else fitted.stock
    if abs(stock.spot / spot - 1) > 2e-4:
        log.note(f"The nearest expiry points to a spot of {stock.spot:.6g}, at which early exercise is valued.")
    nodes = pl.DataFrame({"expiry": times, "discount": discounts, "forward": forwards}).fill_nan(None)
    return Carried(nodes, spot, stock, has_known_discounts)


def _by_expiry(rows: pl.DataFrame, name: str) -> np.ndarray:
    """What the file states, or NaN."""
    runs = runs_of(rows)
    if not rows.select(pl.col(name).count()).item():
        return np.full(len(runs), np.nan)
    return np.array([rows[name].slice(*run).fill_nan(None).median() for run in runs], dtype=float)


def _known_discounts(times: np.ndarray, stated: np.ndarray, given: GivenCarry, log: ReadingLog) -> np.ndarray | None:
    if given.curve is not None:
        log.note("Discount factors come from the given curve.")
        return np.asarray(discount(given.curve, times), dtype=float)
    if ((stated > 0) & (stated < 2)).all():
        log.note("Discount factors come from the file.")
        return stated
    return None


def _discounts(
    times: np.ndarray,
    pairs: list[Pairs],
    stated: np.ndarray | None,
    has_forwards: bool,
    given: GivenCarry,
    log: ReadingLog,
) -> np.ndarray:
    if (rates := rates_by_parity(times, pairs, stated, log)) is not None:
        return np.exp(-times * rates)
    paired = any(len(p.strike) > 1 for p in pairs)
    cause = "gives no plausible discount factor" if paired else "needs calls and puts at the same strikes"
    lost = f" (dropped: {describe(log.dropped)})" if log.dropped else ""
    flags = ["--curve (curve=)"]
    if not has_forwards:
        flags += ["--spot (spot=)"] * (given.spot is None) + ["--dividend (dividend=)"] * (given.dividend is None)
    raise log.error(f"put-call parity {cause}{lost}, so the rates are unknown. Pass {', '.join(flags)}.")


def _prepaid(times: np.ndarray, given: GivenCarry, log: ReadingLog, discounts: np.ndarray) -> np.ndarray:
    """The spot less the given dividends up to each time."""
    if given.spot is None:
        raise log.error("dividends give forwards only with a spot, and there is none. Pass --spot (spot=).")
    if not isinstance(cash := given.dividend, CashDividends):
        assert cash is not None
        return given.spot * np.asarray(discount(cash, times), dtype=float)
    if given.curve is None:
        bonds = np.exp(cash.times * np.interp(cash.times, times, np.log(discounts) / times))
    else:
        bonds = np.asarray(discount(given.curve, cash.times))
    prepaid = given.spot - np.asarray(cash.due_by(times)) @ (cash.amounts * bonds)
    if prepaid.min() <= 0:
        raise log.error(
            f"the dividends are worth more than the spot of {given.spot:g}. Give them per share, in its unit."
        )
    return prepaid


def _forwards(
    times: np.ndarray,
    pairs: list[Pairs],
    fitted: Carry | None,
    stated: np.ndarray,
    discounts: np.ndarray,
    given: GivenCarry,
    log: ReadingLog,
) -> np.ndarray:
    if isinstance(given.dividend, CashDividends):
        log.note("Forwards come from the spot and the given cash dividends.")
        ends = np.r_[0.0, given.dividend.times]
        longest_gap = max(np.diff(ends).max(), 0.25)
        if ends[-1] + 1.5 * longest_gap < times[-1]:
            log.warn(
                f"The dividends end at {ends[-1]:.2f} years and the options at {times[-1]:.2f}. List any later ones."
            )
    elif given.dividend is not None:
        log.note("Forwards come from the spot and the given dividend yield.")
    if given.dividend is not None:
        return _prepaid(times, given, log, discounts) / discounts
    forwards = np.array([fit_forward(p, d) if len(p.strike) else np.nan for p, d in zip(pairs, discounts, strict=True)])
    if fitted is not None:
        log.note("Forwards are those at which calls and puts near the money have the same American volatility.")
        forwards = fitted.forwards
    elif (forwards > 0).any():
        log.note("Forwards come from put-call parity.")
    with np.errstate(invalid="ignore"):
        apart = abs(np.log(stated / forwards))
    if (apart > 0.01).any():
        log.warn(
            f"The file's forwards or yields miss those that its prices imply by up to {np.nanmax(apart):.1%}. Those of "
            "the prices are used. Pass --dividend (dividend=) to set them."
        )
    if (from_file := ~(forwards > 0) & (stated > 0)).any():
        log.note(f"At {count_of(from_file)} the forward is the file's own.")
        forwards = np.where(from_file, stated, forwards)
    known = forwards > 0
    if not known.any():
        if given.spot is None:
            raise log.error("it gives no forwards and no spot. Pass --spot and --dividend (spot=, dividend=).")
        log.warn("Nothing gives the forwards, so no dividend is assumed. Pass --dividend (dividend=) to set one.")
        return given.spot / discounts
    # Between two known forwards the dividends can be interpolated. Beyond the last one they cannot.
    nodes, prepaid = times[known], np.log((forwards * discounts)[known])
    if given.spot is not None:
        nodes, prepaid = np.r_[0.0, nodes], np.r_[np.log(given.spot), prepaid]
    between = np.exp(np.interp(times, nodes, prepaid, left=np.nan, right=np.nan)) / discounts
    if (filled := ~known & np.isfinite(between)).any():
        log.note(f"At {count_of(filled)} no strike has both a call and a put, and the forward is interpolated.")
    return np.where(known, forwards, between)
