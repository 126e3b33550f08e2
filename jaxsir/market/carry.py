"""A discount factor and a forward for every expiry: from the user, else from parity, else from the file."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.conventions import AMERICAN
from jaxsir.market.log import Log, describe
from jaxsir.market.parity import Pairs, fit_discount, fit_forward
from jaxsir.models.base import RateModel
from jaxsir.pricing.curves import discount

_SURE_RATE = 0.005  # parity's rate is used where its standard error is below this


class Given(NamedTuple):
    spot: float | None
    curve: RateModel | None
    dividend: RateModel | None


def with_carry(rows: pl.DataFrame, given: Given, log: Log) -> tuple[pl.DataFrame, float]:
    """The rows with `discount` and `forward` filled in, null where neither can be had, and the spot."""
    stated = rows.group_by("expiry").agg(pl.col("discount", "forward").fill_nan(None).median()).sort("expiry")
    times = stated["expiry"].to_numpy()
    pairs = _pairs(rows, times)
    has_forwards = any(len(p.strike) for p in pairs) or bool((stated["forward"] > 0).any())
    if _shows_early_exercise(times, pairs):
        log.warn(AMERICAN)
    discounts = _discounts(times, pairs, stated["discount"].to_numpy(), has_forwards, given, log)
    forwards = _forwards(times, pairs, stated["forward"].to_numpy(), discounts, given, log)
    carry = pl.DataFrame({"expiry": times, "discount": discounts, "forward": forwards}).fill_nan(None)
    spot = given.spot
    if spot is None:
        spot = float((discounts * forwards)[np.isfinite(forwards)][0])
        log.warn(
            f"There is no spot, so it is taken as {spot:.6g}, the nearest forward discounted. "
            "Pass --spot (spot=) to set it."
        )
    return rows.drop("discount", "forward").join(carry, on="expiry", maintain_order="left"), spot


def _pairs(rows: pl.DataFrame, times: np.ndarray) -> list[Pairs]:
    priced = rows.filter(pl.col("price").is_not_null()).select("expiry", "strike", "call", "price", "bid", "ask")
    priced = priced.with_columns(spread=pl.col("ask") - pl.col("bid"))
    both = priced.filter("call").join(priced.filter(~pl.col("call")), on=["expiry", "strike"]).sort("expiry", "strike")
    expiry, strike = both["expiry"].to_numpy(), both["strike"].to_numpy()
    gap = (both["price"] - both["price_right"]).to_numpy()
    width = np.hypot(both["spread"].to_numpy(), both["spread_right"].to_numpy())
    # A quote with no spread, or next to none, is no more certain than the tighter of the others.
    floor = np.quantile(width[width > 0], 0.1) if (width > 0).any() else 1.0
    width = np.fmax(width, floor)
    edges = zip(np.searchsorted(expiry, times), np.searchsorted(expiry, times, side="right"), strict=True)
    return [Pairs(strike[a:b], gap[a:b], width[a:b]) for a, b in edges]


def _shows_early_exercise(times: np.ndarray, pairs: list[Pairs]) -> bool:
    """Call less put is a straight line for European options. An American put bends it down at high strikes."""
    bends = []
    for t, (strike, gap, _) in zip(times, pairs, strict=True):
        if t > 0.3 and min((gap > 0).sum(), (gap < 0).sum()) >= 5:
            low, high = (np.polyfit(strike[side], gap[side], 1)[0] for side in (gap > 0, gap < 0))
            bends.append((low - high) / t)
    return len(bends) >= 2 and bool(np.median(bends) > 0.01)


def _discounts(
    times: np.ndarray, pairs: list[Pairs], stated: np.ndarray, has_forwards: bool, given: Given, log: Log
) -> np.ndarray:
    if given.curve is not None:
        log.note("Discount factors come from the given curve.")
        return np.asarray(discount(given.curve, times), dtype=float)
    if (stated > 0).all():
        log.note("Discount factors come from the file.")
        return stated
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


def _forwards(
    times: np.ndarray, pairs: list[Pairs], stated: np.ndarray, discounts: np.ndarray, given: Given, log: Log
) -> np.ndarray:
    if given.dividend is not None and given.spot is not None:
        log.note("Forwards come from the spot and the given dividend yield.")
        return given.spot * np.asarray(discount(given.dividend, times), dtype=float) / discounts
    if given.dividend is not None:
        raise log.error("a dividend yield gives forwards only with a spot, and there is none. Pass --spot (spot=).")
    forwards = np.array([fit_forward(p, d) if len(p.strike) else np.nan for p, d in zip(pairs, discounts, strict=True)])
    if (forwards > 0).any():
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
