"""Find a discount factor and a forward for every expiry: from the user, else from parity, else from the file."""

import functools
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.chains.american.carry import Carry, fit_carry
from jaxsir.market.chains.american.pairs import Known
from jaxsir.market.chains.american.premiums import Stock
from jaxsir.market.chains.discounts import agree, count_of, rates_by_parity
from jaxsir.market.chains.parity import Pairs, fit_forward, pairs_of, runs_of
from jaxsir.market.tables.log import ReadingLog, describe
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.pricing.curves import discount


class GivenCarry(NamedTuple):
    """The spot, curve, dividends and exercise style that are known before cleaning. Each is None if it is not."""

    spot: float | None
    curve: RateModel | None
    dividend: RateModel | CashDividends | None
    american: bool | None = None

    def stock(self, spot: float) -> Stock:
        """Return the stock at this spot, with the given dividends if they are cash dividends."""
        return Stock(spot, self.dividend if isinstance(self.dividend, CashDividends) else None)


class Carried(NamedTuple):
    """The discount factors, the forwards and the spot that were found for a chain."""

    nodes: pl.DataFrame
    """A row for each expiry, with the columns expiry, discount and forward. A forward that is unknown is null."""
    spot: float
    stock: Stock
    """The spot and the cash dividends under which early exercise is valued."""
    has_known_discounts: bool = False
    """Whether the discount factors come from the user or the file, and not from the prices."""

    def onto(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows with the discount and forward of their expiry, or else of the next or the last node."""
        slot = self.nodes["expiry"].search_sorted(rows["expiry"]).clip(upper_bound=len(self.nodes) - 1)
        return rows.with_columns(self.nodes.drop("expiry")[slot])


def find_carry(rows: pl.DataFrame, given: GivenCarry, log: ReadingLog) -> Carried:
    """Return the carry of a chain's distinct quotes, which must be sorted by expiry, strike and type.

    The rows need the columns expiry, strike, call, american, bid, ask, price and early_exercise, and the file's own
    discount, forward, rate and yield, which may be null.
    """
    times = np.array([rows["expiry"][start] for start, _ in runs_of(rows)])
    stated = {name: _stated_by_expiry(rows, name) for name in ("discount", "forward", "rate", "yield")}
    rates = stated["rate"] if np.isfinite(stated["rate"]).all() else None
    discounts = _known_discounts(times, stated["discount"], given, log)
    has_known_discounts = discounts is not None
    fitted = None
    if rows["american"].any():
        prepaid = None if given.dividend is None else functools.partial(_prepaid_forwards, times, given, log)
        known = Known(None if given.spot is None else given.stock(given.spot), discounts, prepaid)
        if discounts is None and rates is not None:
            # The file's rates are used only if a fit that ignores them bears them out.
            free = fit_carry(rows, times, known, log.trial())
            if free is not None and agree(rates, -np.log(free.discounts) / times, free.rate_errors, log):
                log.note("Discount factors come from the file's rates.")
                known = known._replace(discounts=np.exp(-rates * times))
                has_known_discounts = True
        fitted = fit_carry(rows, times, known, log)
    # Quotes that are European equivalents already keep their forwards.
    converted = pl.col("early_exercise").is_not_null() & pl.col("forward").is_not_null()
    pairs = pairs_of(rows, times, ~pl.col("american") & ~converted)
    if discounts is None:
        has_forwards = any(len(p.strike) for p in pairs) or bool((stated["forward"] > 0).any())
        discounts = (
            _implied_discounts(times, pairs, rates, has_forwards, given, log) if fitted is None else fitted.discounts
        )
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


def _stated_by_expiry(rows: pl.DataFrame, name: str) -> Float[np.ndarray, " expiries"]:
    """Return the median of a column at each expiry, or NaN where it has no value. The rows must be sorted by expiry."""
    runs = runs_of(rows)
    if not rows.select(pl.col(name).count()).item():
        return np.full(len(runs), np.nan)
    return np.array([rows[name].slice(*run).fill_nan(None).median() for run in runs], dtype=float)


def _known_discounts(
    times: Float[np.ndarray, " expiries"], stated: Float[np.ndarray, " expiries"], given: GivenCarry, log: ReadingLog
) -> Float[np.ndarray, " expiries"] | None:
    """Return the discount factors of the user's curve, else the file's `stated` ones if all are usable, else None."""
    if given.curve is not None:
        log.note("Discount factors come from the given curve.")
        return np.asarray(discount(given.curve, times), dtype=float)
    if ((stated > 0) & (stated < 2)).all():
        log.note("Discount factors come from the file.")
        return stated
    return None


def _implied_discounts(
    times: Float[np.ndarray, " expiries"],
    pairs: list[Pairs],
    stated_rates: Float[np.ndarray, " expiries"] | None,
    has_forwards: bool,
    given: GivenCarry,
    log: ReadingLog,
) -> Float[np.ndarray, " expiries"]:
    """Return the discount factors from put-call parity or from the file's rates, or raise if neither gives any.

    `has_forwards` decides only which arguments the error asks for.
    """
    if (rates := rates_by_parity(times, pairs, stated_rates, log)) is not None:
        return np.exp(-times * rates)
    paired = any(len(p.strike) > 1 for p in pairs)
    cause = "gives no plausible discount factor" if paired else "needs calls and puts at the same strikes"
    lost = f" (dropped: {describe(log.dropped)})" if log.dropped else ""
    flags = ["--curve (curve=)"]
    if not has_forwards:
        flags += ["--spot (spot=)"] * (given.spot is None) + ["--dividend (dividend=)"] * (given.dividend is None)
    raise log.error(f"put-call parity {cause}{lost}, so the rates are unknown. Pass {', '.join(flags)}.")


def _prepaid_forwards(
    times: Float[np.ndarray, " expiries"], given: GivenCarry, log: ReadingLog, discounts: Float[np.ndarray, " expiries"]
) -> Float[np.ndarray, " expiries"]:
    """Return the spot less the present value of the given dividends up to each expiry."""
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
    times: Float[np.ndarray, " expiries"],
    pairs: list[Pairs],
    fitted: Carry | None,
    stated_forwards: Float[np.ndarray, " expiries"],
    discounts: Float[np.ndarray, " expiries"],
    given: GivenCarry,
    log: ReadingLog,
) -> Float[np.ndarray, " expiries"]:
    """Return each expiry's forward, or NaN where nothing gives one.

    The sources are, in order: the given dividends, the American fit or else parity, the file's own forwards, and
    interpolation. If none gives any forward, no dividend is assumed.
    """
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
        return _prepaid_forwards(times, given, log, discounts) / discounts
    forwards = np.array([fit_forward(p, d) if len(p.strike) else np.nan for p, d in zip(pairs, discounts, strict=True)])
    if fitted is not None:
        log.note("Forwards are those at which calls and puts near the money have the same American volatility.")
        forwards = fitted.forwards
    elif (forwards > 0).any():
        log.note("Forwards come from put-call parity.")
    with np.errstate(invalid="ignore"):
        apart = abs(np.log(stated_forwards / forwards))
    if (apart > 0.01).any():
        log.warn(
            f"The file's forwards or yields miss those that its prices imply by up to {np.nanmax(apart):.1%}. Those of "
            "the prices are used. Pass --dividend (dividend=) to set them."
        )
    if (from_file := ~(forwards > 0) & (stated_forwards > 0)).any():
        log.note(f"At {count_of(from_file)} the forward is the file's own.")
        forwards = np.where(from_file, stated_forwards, forwards)
    known = forwards > 0
    if not known.any():
        if given.spot is None:
            raise log.error("it gives no forwards and no spot. Pass --spot and --dividend (spot=, dividend=).")
        log.warn("Nothing gives the forwards, so no dividend is assumed. Pass --dividend (dividend=) to set one.")
        return given.spot / discounts
    # Between two known forwards the dividends can be interpolated. Beyond the last one they cannot.
    nodes, log_prepaid = times[known], np.log((forwards * discounts)[known])
    if given.spot is not None:
        nodes, log_prepaid = np.r_[0.0, nodes], np.r_[np.log(given.spot), log_prepaid]
    between = np.exp(np.interp(times, nodes, log_prepaid, left=np.nan, right=np.nan)) / discounts
    if (filled := ~known & np.isfinite(between)).any():
        log.note(f"At {count_of(filled)} no strike has both a call and a put, and the forward is interpolated.")
    return np.where(known, forwards, between)
