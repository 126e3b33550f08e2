"""Which quotes no model can put inside their spreads together (compare Davis and Hobson, 2007).

In units of the forward, a call is worth 1 at strike 0, is convex and falling in the strike, and rises with the expiry.
So no bid may be above the lower convex hull of the asks of its own and all later expiries.
"""

import numpy as np

from jaxsir.calibration.surface.chain import PutQuotes

_ROUNDING = 1e-12


def conflicts(chain: PutQuotes, counted: np.ndarray) -> np.ndarray:
    """Rows of three quotes: one to sell at its bid, and two whose asks cover it for less. -1 stands for the stock."""
    calls = chain.price + np.maximum(1 - chain.strike, 0.0)
    strike, ask = np.append(chain.strike, 0.0), np.append(calls + chain.half_spread, 1.0)
    hull, found = np.array([-1]), [np.zeros((0, 3), int)]
    for expiry in np.unique(chain.expiry)[::-1]:
        in_expiry = np.flatnonzero((chain.expiry == expiry) & counted)
        hull = _falling_hull(np.append(hull, in_expiry), strike, ask)
        in_expiry = in_expiry[
            (calls - chain.half_spread)[in_expiry] > np.interp(strike[in_expiry], strike[hull], ask[hull]) + _ROUNDING
        ]
        after = np.searchsorted(strike[hull], strike[in_expiry])
        found.append(np.stack([in_expiry, hull[after - 1], hull[np.minimum(after, len(hull) - 1)]], 1))
    return np.concatenate(found)


def culprits(chain: PutQuotes, counted: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Flags of quotes without which the rest hold no arbitrage. Of each conflict, the one that a fit misses most."""
    blamed, misses = np.zeros(len(misses), bool), np.append(misses, -1.0)
    while len(rows := conflicts(chain, counted & ~blamed)):
        blamed[rows[np.arange(len(rows)), misses[rows].argmax(1)]] = True
    return blamed


def _falling_hull(points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Those of the points that lie on the lower convex hull, from the left up to the lowest."""
    points = points[np.lexsort((y[points], x[points]))]
    points = points[y[points] < np.append(np.inf, np.minimum.accumulate(y[points])[:-1])]
    while True:
        above = np.flatnonzero(np.diff(np.diff(y[points]) / np.diff(x[points])) < 0)
        if not len(above):
            return points
        points = np.delete(points, above + 1)
