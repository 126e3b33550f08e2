"""Normalises a chain's quotes for the fit of a surface: in units of the forward, and each with a half spread."""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.residuals.losses import vegas

_ASSUMED_HALF_SPREAD = 5e-4  # in volatility, for a quote that has no spread
_LEAST_HALF_SPREAD = 1e-6  # as a share of the forward, since the grid resolves nothing finer


class PutQuotes(NamedTuple):
    """Holds a chain's quotes in units of the discounted forward.

    By put-call parity, every price is turned into that of the option that is out of the money.
    """

    expiry: Float[np.ndarray, " quotes"]
    strike: Float[np.ndarray, " quotes"]
    """The strike divided by the forward."""
    price: Float[np.ndarray, " quotes"]
    half_spread: Float[np.ndarray, " quotes"]
    vega: Float[np.ndarray, " quotes"]
    unit: Float[np.ndarray, " quotes"]
    """The discounted forward, by which the prices, the half spreads and the vegas are divided."""
    intrinsic: Float[np.ndarray, " quotes"]
    """The intrinsic value of the quoted option against the forward, which `price` leaves out."""

    @classmethod
    def of(cls, table: pl.DataFrame) -> "PutQuotes":
        """Return the quotes of a chain's table.

        The table needs the columns expiry, strike, call, forward, discount, price, bid, ask and implied_vol.
        """
        expiry, strike, forward, discount, price, bid, ask = (
            table.select("expiry", "strike", "forward", "discount", "price", "bid", "ask").to_numpy().T
        )
        unit, strike = forward * discount, strike / forward
        intrinsic = np.maximum(np.where(table["call"].to_numpy(), 1 - strike, strike - 1), 0.0)
        vega = vegas(table) / unit
        half_spread = np.where(ask > bid, (ask - bid) / (2 * unit), _ASSUMED_HALF_SPREAD * vega)
        half_spread = np.maximum(half_spread, _LEAST_HALF_SPREAD)
        return cls(expiry, strike, price / unit - intrinsic, half_spread, vega, unit, intrinsic)

    def normalised(self, prices: Float[np.ndarray, " quotes"]) -> Float[np.ndarray, " quotes"]:
        """Return prices of the quoted options, given in currency, in the same form as `price`."""
        return prices / self.unit - self.intrinsic
