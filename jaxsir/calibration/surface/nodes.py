"""Places the nodes of a fitted surface, and gives the fit its starting point and its penalty for roughness.

There is a row for each expiry. All rows have their levels at the same numbers of standard deviations from the forward,
so a row with few quotes takes its shape from its neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxsir.calibration.surface.chain import PutQuotes

_GAP, _KNEE, _CENTRE = 0.22, 1.0, 0.3  # the levels are even in asinh((deviations - centre)/knee)
_MOST_LEVELS, _LEAST_REACH = 28, 2.0

# These weigh the roughness, in units of the loss of a quote at the end of its spread. Each multiplies the integral of a
# squared derivative of ln(vol): the second and the first across the levels, the first in ln(expiry), and the mixed one.
_BEND, _SLOPE, _JUMP, _TWIST = 5.0, 0.5, 1.5, 1.5
# This is added to the distance between two rows in ln(expiry), since weekends and announcements do make jumps.
_CLOSE = 0.1


class Nodes(NamedTuple):
    """The nodes of a fitted surface, with a row for each expiry in `times`."""

    times: Float[np.ndarray, " times"]
    moneyness: Float[np.ndarray, "times levels"]
    """The logarithm of each node's stock price over the forward of its row."""
    gap: float
    """The distance between neighbouring levels, in the coordinate in which they are evenly spaced."""
    soft_bounds: Float[np.ndarray, " 2"]
    """The fit penalises any ln(vol) outside this range. Far wings with stale quotes would otherwise run away."""

    @classmethod
    def of(cls, chain: PutQuotes, typical_vol: float) -> "Nodes":
        """Return nodes that cover the quotes' expiries and strikes.

        `typical_vol` is rounded to a power of 1.25, so that the nodes stay put under a small change of the prices. That
        keeps the fit a smooth function of the prices.
        """
        vol = 1.25 ** np.round(np.log(typical_vol) / np.log(1.25))
        times = np.unique(chain.expiry)
        deviations = np.log(chain.strike) / (vol * np.sqrt(chain.expiry))
        ends = np.array([min(deviations.min(), -_LEAST_REACH), max(deviations.max(), _LEAST_REACH)])
        low, high = np.arcsinh((ends - _CENTRE) / _KNEE)
        count = min(int(np.ceil((high - low) / _GAP)) + 1, _MOST_LEVELS)
        even, gap = np.linspace(low, high, count, retstep=True)
        node_deviations = _CENTRE + _KNEE * np.sinh(even)
        moneyness = vol * np.sqrt(times)[:, None] * node_deviations[None]
        soft_bounds = np.log([vol / 20, max(3.0, 6 * vol)])
        return cls(times, moneyness, float(gap), soft_bounds)

    def start(self, chain: PutQuotes, implied: Float[np.ndarray, " quotes"]) -> Float[np.ndarray, "times levels"]:
        """Return the logarithms of the quotes' `implied` volatilities, interpolated to the nodes and clipped."""
        rows = []
        for time, moneyness in zip(self.times, self.moneyness, strict=True):
            in_row = np.flatnonzero(chain.expiry == time)
            in_row = in_row[np.argsort(chain.strike[in_row])]
            rows.append(np.interp(moneyness, np.log(chain.strike[in_row]), implied[in_row]))
        return np.log(np.clip(rows, 0.02, 3.0))

    def roughness(self) -> sparse.csr_array:
        """Return the matrix R for which x' R x / 2 is the penalty on the log volatilities x, flattened by rows."""
        rows, levels = self.moneyness.shape
        apart = np.diff(np.log(self.times)) + _CLOSE
        spans = np.append(1.0, np.minimum(apart, 1.0))

        def across(order: int) -> Float[np.ndarray, "levels levels"]:
            """Return the quadratic form of the integral, along one row, of the squared derivative of this order."""
            derivative = np.diff(np.eye(levels), order, axis=0) / self.gap**order
            return self.gap * derivative.T @ derivative

        row_changes = np.diff(np.eye(rows), axis=0)
        across_time = row_changes.T @ (row_changes / apart[:, None])
        within = sparse.kron(sparse.coo_array(np.diag(spans)), _BEND * across(2) + _SLOPE * across(1))
        between = sparse.kron(sparse.coo_array(across_time), _JUMP * across(0) + _TWIST * across(1))
        return sparse.csr_array(within + between)
