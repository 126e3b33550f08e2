"""Finds the quotes that no model can put inside their spreads together (compare Davis and Hobson, 2007).

In units of the forward, a call is worth 1 at strike 0, is convex and falling in the strike, and rises with the expiry.
So no bid may be above the lower convex hull of the asks of its own and all later expiries.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsir.calibration.surface.chain import PutQuotes

_ROUNDING = 1e-12


def conflicts(chain: PutQuotes, counted: Bool[np.ndarray, " quotes"]) -> Int[np.ndarray, "conflicts 3"]:
    """Return the indices of three quotes for each arbitrage among the `counted` quotes.

    The first is sold at its bid, and the asks of the other two cover it for less. The index -1 stands for the stock.
    """
    calls = chain.price + np.maximum(1 - chain.strike, 0.0)
    bid = calls - chain.half_spread
    # The stock comes last, as a call of strike 0.
    strike, ask = np.append(chain.strike, 0.0), np.append(calls + chain.half_spread, 1.0)
    hull, found = np.array([-1]), [np.zeros((0, 3), int)]
    for expiry in np.unique(chain.expiry)[::-1]:
        in_expiry = np.flatnonzero((chain.expiry == expiry) & counted)
        hull = _falling_hull(np.append(hull, in_expiry), strike, ask)
        cost_of_cover = np.interp(strike[in_expiry], strike[hull], ask[hull])
        too_high = in_expiry[bid[in_expiry] > cost_of_cover + _ROUNDING]
        after = np.searchsorted(strike[hull], strike[too_high])
        left, right = hull[after - 1], hull[np.minimum(after, len(hull) - 1)]
        found.append(np.stack([too_high, left, right], 1))
    return np.concatenate(found)


def culprits(
    chain: PutQuotes, counted: Bool[np.ndarray, " quotes"], errors: Float[np.ndarray, " quotes"]
) -> Bool[np.ndarray, " quotes"]:
    """Return which quotes to leave out so that the other `counted` ones hold no arbitrage.

    From each conflict, the quote with the largest of the fit's `errors` is left out.
    """
    blamed = np.zeros(len(errors), bool)
    errors = np.append(errors, -1.0)  # so that the stock is never blamed
    while len(rows := conflicts(chain, counted & ~blamed)):
        worst = errors[rows].argmax(1)
        blamed[rows[np.arange(len(rows)), worst]] = True
    return blamed


def _falling_hull(
    points: Int[np.ndarray, " points"], x: Float[np.ndarray, " all"], y: Float[np.ndarray, " all"]
) -> Int[np.ndarray, " hull"]:
    """Return those `points`, which index x and y, that lie on their lower convex hull, from the left to the lowest."""
    points = points[np.lexsort((y[points], x[points]))]
    lowest_before = np.append(np.inf, np.minimum.accumulate(y[points])[:-1])
    points = points[y[points] < lowest_before]
    while True:
        slopes = np.diff(y[points]) / np.diff(x[points])
        above = np.flatnonzero(np.diff(slopes) < 0)
        if not len(above):
            return points
        points = np.delete(points, above + 1)
