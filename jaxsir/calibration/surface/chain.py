"""The quotes of a chain as a surface's fit sees them: puts in units of the forward, each with a half spread."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxsir.calibration.residuals.losses import vegas

_ASSUMED = 5e-4  # in volatility: half the spread of a quote that has none
_LEAST = 1e-6  # of the forward: no spread counts as narrower, for the grid resolves no more


class PutQuotes(NamedTuple):
    """Arrays by quote. Parity turns every price into that of the option out of the money."""

    expiry: Any
    strike: Any
    """Over the forward."""
    price: Any
    half_spread: Any
    vega: Any
    unit: Any
    """The discounted forward, which all of those prices are divided by."""
    intrinsic: Any

    @classmethod
    def of(cls, table: pl.DataFrame) -> "PutQuotes":
        expiry, strike, forward, discount, price, bid, ask = (
            table.select("expiry", "strike", "forward", "discount", "price", "bid", "ask").to_numpy().T
        )
        unit, strike = forward * discount, strike / forward
        intrinsic = np.maximum(np.where(table["call"].to_numpy(), 1 - strike, strike - 1), 0.0)
        vega = vegas(table) / unit
        half_spread = np.maximum(np.where(ask > bid, (ask - bid) / (2 * unit), _ASSUMED * vega), _LEAST)
        return cls(expiry, strike, price / unit - intrinsic, half_spread, vega, unit, intrinsic)

    def normalised(self, prices: Any) -> Any:
        return prices / self.unit - self.intrinsic
