"""A discount factor and a forward for every expiry: from the user, else from parity, else from the file."""

import functools
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.american_carry import Carry, Known, fit_carry
from jaxsir.market.log import Log, describe
from jaxsir.market.parity import Pairs, fit_discount, fit_forward, pairs_of
from jaxsir.market.premiums import Stock
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.pricing.curves import discount

_SURE_RATE = 0.005  # parity's rate is used where its standard error is below this


class Given(NamedTuple):
    spot: float | None
    curve: RateModel | None
    dividend: RateModel | CashDividends | None
    american: bool | None = None

    def stock(self, spot: float) -> Stock:
        return Stock(spot, self.dividend if isinstance(self.dividend, CashDividends) else None)


def with_carry(rows: pl.DataFrame, given: Given, log: Log) -> tuple[pl.DataFrame, float, Stock]:
    """The rows with `discount` and `forward`, null where neither can be had; the spot; and the stock for exercise."""
    stated = rows.group_by("expiry").agg(pl.col("discount", "forward").fill_nan(None).median()).sort("expiry")
    times = stated["expiry"].to_numpy()
    discounts, fitted = _known_discounts(times, stated["discount"].to_numpy(), given, log), None
    if rows["american"].any():
        prepaid = None if given.dividend is None else functools.partial(_prepaid, times, given, log)
        fitted = fit_carry(
            rows, times, Known(None if given.spot is None else given.stock(given.spot), discounts, prepaid), log
        )
    converted = pl.col("early_exercise").is_not_null() & pl.col("forward").is_not_null()  # they keep their forwards
    pairs = pairs_of(rows.filter(~pl.col("american"), ~converted), times)
    if discounts is None:
        has_forwards = any(len(p.strike) for p in pairs) or bool((stated["forward"] > 0).any())
        discounts = _discounts(times, pairs, has_forwards, given, log) if fitted is None else fitted.discounts
    forwards = _forwards(times, pairs, fitted, stated["forward"].to_numpy(), discounts, given, log)
    carry = pl.DataFrame({"expiry": times, "discount": discounts, "forward": forwards}).fill_nan(None)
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
    return rows.drop("discount", "forward").join(carry, on="expiry", maintain_order="left"), spot, stock


def _known_discounts(times: np.ndarray, stated: np.ndarray, given: Given, log: Log) -> np.ndarray | None:
    if given.curve is not None:
        log.note("Discount factors come from the given curve.")
        return np.asarray(discount(given.curve, times), dtype=float)
    if (stated > 0).all():
        log.note("Discount factors come from the file.")
        return stated
    return None


def _discounts(times: np.ndarray, pairs: list[Pairs], has_forwards: bool, given: Given, log: Log) -> np.ndarray:
    values, errors = np.array([fit_discount(p) if len(p.strike) > 1 else (np.nan, np.nan) for p in pairs]).T
    plausible = (values > np.exp(-0.02 - 0.6 * times)) & (values < np.exp(0.02 + 0.2 * times))
    if not plausible.any():
        cause = (
            "gives no plausible discount factor"
            if np.isfinite(values).any()
            else "needs calls and puts at the same strikes"
        )
        lost = f" (dropped: {describe(log.dropped)})" if log.dropped else ""
        flags = ["--curve (curve=)"]
        if not has_forwards:
            flags += ["--spot (spot=)"] * (given.spot is None) + ["--dividend (dividend=)"] * (given.dividend is None)
        raise log.error(f"put-call parity {cause}{lost}, so the rates are unknown. Pass {', '.join(flags)}.")
    with np.errstate(invalid="ignore"):
        rates, errors = -np.log(values) / times, errors / (values * times)
    # A few pairs can line up by luck, unless they do so exactly.
    sure = plausible & (errors < np.where([len(p.strike) >= 6 for p in pairs], _SURE_RATE, 1e-6))
    if not sure.any() or times[-1] > 3 * times[sure][-1]:
        log.warn("Put-call parity fixes the rates only loosely. Pass --curve (curve=) if you have a curve.")
    sure = sure if sure.any() else plausible
    log.note("Discount factors come from put-call parity.")
    if not sure.all():
        log.note(f"At {_count(~sure)} parity is noisy, and the rate leans on the other expiries.")
    # Each noisy rate is pooled with that of the sure expiries, which says less the further beyond them it lies.
    prior, doubt = np.interp(times, times[sure], rates[sure]), 0.02 * np.log(np.maximum(times / times[sure][-1], 1.0))
    share = np.where(plausible & ~sure, doubt**2 / (doubt**2 + np.fmax(errors, _SURE_RATE) ** 2), 0.0)
    return np.exp(-times * (prior + share * np.nan_to_num(rates - prior)))


def _prepaid(times: np.ndarray, given: Given, log: Log, discounts: np.ndarray) -> np.ndarray:
    """The spot less the given dividends up to each time."""
    if given.spot is None:
        raise log.error("dividends give forwards only with a spot, and there is none. Pass --spot (spot=).")
    if not isinstance(cash := given.dividend, CashDividends):
        return given.spot * np.asarray(discount(cash, times), dtype=float)
    if given.curve is None:
        bonds = np.exp(cash.times * np.interp(cash.times, times, np.log(discounts) / times))
    else:
        bonds = np.asarray(discount(given.curve, cash.times))
    if (left := given.spot - np.asarray(cash.due_by(times)) @ (cash.amounts * bonds)).min() <= 0:
        raise log.error(
            f"the dividends are worth more than the spot of {given.spot:g}. Give them per share, in its unit."
        )
    return left


def _forwards(
    times: np.ndarray,
    pairs: list[Pairs],
    fitted: Carry | None,
    stated: np.ndarray,
    discounts: np.ndarray,
    given: Given,
    log: Log,
) -> np.ndarray:
    if isinstance(given.dividend, CashDividends):
        log.note("Forwards come from the spot and the given cash dividends.")
        if (ends := np.r_[0.0, given.dividend.times])[-1] + 1.5 * max(np.diff(ends).max(), 0.25) < times[-1]:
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
    if (own := ~(forwards > 0) & (stated > 0)).any():
        log.note(f"At {_count(own)} the forward is the file's own.")
        forwards = np.where(own, stated, forwards)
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
        log.note(f"At {_count(filled)} no strike has both a call and a put, and the forward is interpolated.")
    return np.where(known, forwards, between)


def _count(expiries: np.ndarray) -> str:
    return f"{expiries.sum()} of {len(expiries)} expiries"
