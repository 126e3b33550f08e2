"""Where a fitted surface has its nodes, where its fit starts, and how rough it is.

There is a row for each expiry. All rows have their levels at the same numbers of standard deviations from the forward,
so a row with few quotes takes its shape from its neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxsir.calibration.surface.chain import PutQuotes

_GAP, _KNEE, _CENTRE = 0.22, 1.0, 0.3  # the levels are even in asinh((deviations - centre)/knee)
_MOST_LEVELS, _LEAST_REACH = 28, 2.0

# What roughness costs, in units of a quote at the end of its spread. Each is an integral of a squared derivative of
# ln(vol): twice and once across the levels, once in ln(expiry), and once in both.
_BEND, _SLOPE, _JUMP, _TWIST = 5.0, 0.5, 1.5, 1.5
_CLOSE = 0.1  # in ln(expiry). Closer expiries count as so far apart, for weekends and announcements do make jumps


class Nodes(NamedTuple):
    times: np.ndarray
    moneyness: np.ndarray
    """ln of each level over the forward of its row."""
    gap: float
    walls: np.ndarray
    """The range of ln(vol) beyond which a node costs dearly. Far wings with stale quotes would otherwise run away."""

    @classmethod
    def of(cls, chain: PutQuotes, typical_vol: float) -> "Nodes":
        """They stay put under a small change of the prices, which keeps the fit a smooth function of those."""
        vol, times = 1.25 ** np.round(np.log(typical_vol) / np.log(1.25)), np.unique(chain.expiry)
        deviations = np.log(chain.strike) / (vol * np.sqrt(chain.expiry))
        ends = np.array([min(deviations.min(), -_LEAST_REACH), max(deviations.max(), _LEAST_REACH)])
        low, high = np.arcsinh((ends - _CENTRE) / _KNEE)
        even, gap = np.linspace(low, high, min(int(np.ceil((high - low) / _GAP)) + 1, _MOST_LEVELS), retstep=True)
        walls = np.log([vol / 20, max(3.0, 6 * vol)])
        return cls(times, vol * np.sqrt(times)[:, None] * (_CENTRE + _KNEE * np.sinh(even))[None], float(gap), walls)

    def start(self, chain: PutQuotes, implied: np.ndarray) -> np.ndarray:
        """ln of the implied volatilities at the nodes."""
        rows = []
        for time, moneyness in zip(self.times, self.moneyness, strict=True):
            in_row = np.flatnonzero(chain.expiry == time)
            in_row = in_row[np.argsort(chain.strike[in_row])]
            rows.append(np.interp(moneyness, np.log(chain.strike[in_row]), implied[in_row]))
        return np.log(np.clip(rows, 0.02, 3.0))

    def roughness(self) -> sparse.csr_array:
        """The R for which x R x / 2 is the cost of the logarithms x of the volatilities, row after row."""
        rows, levels = self.moneyness.shape
        apart = np.diff(np.log(self.times)) + _CLOSE
        spans = np.append(1.0, np.minimum(apart, 1.0))

        def across(order: int) -> np.ndarray:
            d = np.diff(np.eye(levels), order, axis=0) / self.gap**order
            return self.gap * d.T @ d

        d = np.diff(np.eye(rows), axis=0)
        within = sparse.kron(sparse.coo_array(np.diag(spans)), _BEND * across(2) + _SLOPE * across(1))
        between = sparse.kron(sparse.coo_array(d.T @ (d / apart[:, None])), _JUMP * across(0) + _TWIST * across(1))
        return sparse.csr_array(within + between)
