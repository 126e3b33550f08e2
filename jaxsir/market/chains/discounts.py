"""Find a rate for every expiry of a European chain, where parity determines some well and others hardly at all."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsir.market.chains.parity import Pairs, fit_discount
from jaxsir.market.tables.log import ReadingLog

_SURE_RATE = 0.005  # parity's rate is used where its standard error is below this
_LOOSE_RATE = 0.025  # beyond this error, a pooled rate leans on the usual ones
_USUAL_RATE, _RATE_RANGE = 0.03, 0.03
_MISFIT = 5e-4  # the error in a discount factor from what parity leaves out, such as the days until settlement
_MANY_PAIRS = 6
_MID_ERROR = 0.15  # the error of a midpoint, as a share of the spread
_REMEDY = "Pass --curve (curve=) if you have a curve."


def rates_by_parity(
    times: Float[np.ndarray, " expiries"],
    pairs: list[Pairs],
    stated: Float[np.ndarray, " expiries"] | None,
    log: ReadingLog,
) -> Float[np.ndarray, " expiries"] | None:
    """Return each expiry's zero rate, or None if neither parity nor the file gives a plausible one.

    The file's `stated` rates are used if they agree with parity, and no expiry has many pairs that fix its rate well.
    """
    values, scatter, errors = np.array([_discount_with_errors(p) for p in pairs]).T
    plausible = (values > np.exp(-0.02 - 0.6 * times)) & (values < np.exp(0.02 + 0.2 * times))
    with np.errstate(invalid="ignore", divide="ignore"):
        rates, scatter, errors = -np.log(values) / times, scatter / (values * times), errors / (values * times)
    sure, many = plausible & (errors < _SURE_RATE), np.array([len(p.strike) >= _MANY_PAIRS for p in pairs])
    if (
        stated is not None
        and agree(stated[plausible], rates[plausible], errors[plausible], log)
        and not (sure & many).any()
    ):
        log.note("Discount factors come from the file's rates.")
        return stated
    if not plausible.any():
        return None
    log.note("Discount factors come from put-call parity.")
    sure &= many | np.array([p.on_a_line() for p in pairs])
    if not sure.any():
        return np.full(len(times), _pooled_rate(rates[plausible], np.hypot(errors, _MISFIT / times)[plausible], log))
    if times[-1] > 3 * times[sure][-1]:
        log.warn(f"Put-call parity fixes the rates only loosely beyond {times[sure][-1]:.2g} years. {_REMEDY}")
    if not sure.all():
        log.note(f"At {count_of(~sure)} parity is noisy, and the rate leans on the other expiries.")
    # Each noisy rate is pooled with that of the sure expiries, which says less the further beyond them it lies.
    prior = np.interp(times, times[sure], rates[sure])
    prior_error = 0.02 * np.log(np.maximum(times / times[sure][-1], 1.0))
    own_error = np.fmax(np.fmax(scatter, errors), _SURE_RATE)
    share = np.where(plausible & ~sure, prior_error**2 / (prior_error**2 + own_error**2), 0.0)
    return prior + share * np.nan_to_num(rates - prior)


def agree(
    stated: Float[np.ndarray, " expiries"],
    found: Float[np.ndarray, " expiries"],
    errors: Float[np.ndarray, " expiries"],
    log: ReadingLog,
) -> bool:
    """Return whether the `stated` rates are within three standard errors of those `found` from prices. Log if not."""
    refuted = abs(stated - found) > 3 * errors + 1e-3  # the last is for day counts and compounding
    if not refuted.any():
        return True
    gap = np.median((stated - found)[refuted])
    (log.warn if abs(gap) > 0.01 and refuted.mean() > 0.5 else log.note)(
        f"The file's rates are about {100 * abs(gap):.2f} points {'above' if gap > 0 else 'below'} those that its "
        "prices imply, and are not used. Pass --curve (curve=) to set the rates."
    )
    return False


def count_of(expiries: Bool[np.ndarray, " expiries"]) -> str:
    """Return how many expiries are flagged, in words such as "2 of 9 expiries"."""
    return f"{expiries.sum()} of {len(expiries)} expiries"


def _discount_with_errors(pairs: Pairs) -> tuple[float, float, float]:
    """Return the discount factor of parity and two standard errors of it, or three NaN with fewer than two pairs.

    The first error comes from the scatter about the line. The second also allows for a few pairs lining up by luck.
    """
    if len(pairs.strike) < 2:
        return np.nan, np.nan, np.nan
    value, scatter = fit_discount(pairs)
    noise = pairs.tick / np.sqrt(6)
    if len(pairs.strike) < _MANY_PAIRS and not pairs.on_a_line():
        noise = max(_MID_ERROR * np.median(pairs.width) * pairs.has_spreads, 3 * noise)
    least = noise / (np.std(pairs.strike) * np.sqrt(len(pairs.strike)))
    return value, scatter, max(scatter if np.isfinite(scatter) else 0.0, least, 1e-12)


def _pooled_rate(
    rates: Float[np.ndarray, " expiries"], errors: Float[np.ndarray, " expiries"], log: ReadingLog
) -> float:
    """Return one rate for all expiries, with a warning: their weighted mean, shrunk to the usual rate if noisy."""
    weights = errors**-2.0
    rate = weights @ rates / weights.sum()
    error = np.sqrt(max(weights @ (rates - rate) ** 2 / max(len(rates) - 1, 1), 1.0) / weights.sum())
    found = f"{rate:.1%}, give or take {2 * error:.1%}"
    if error <= _LOOSE_RATE:
        log.warn(f"Put-call parity fixes the rates only loosely, so one serves for all expiries: {found}. {_REMEDY}")
        return rate
    share = _RATE_RANGE**2 / (_RATE_RANGE**2 + error**2)
    rate, error = _USUAL_RATE + share * (rate - _USUAL_RATE), error * np.sqrt(share)
    log.warn(
        f"Put-call parity fixes the rates only loosely, at {found}. Pooled with a usual rate of {_USUAL_RATE:.0%}, "
        f"that is {rate:.1%}, give or take {2 * error:.1%}, for all expiries. {_REMEDY}"
    )
    return rate
