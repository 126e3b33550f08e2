"""What a fit makes small: the unit of the errors, their weights, and a pull toward earlier values."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.core.checks import NONNEGATIVE, as_real, require
from jaxsir.core.types import RealLike
from jaxsir.models.base import Model
from jaxsir.pricing.implied_vol import implied_vol

LOSSES = ("price", "vol", "relative", "spread", "smile")
_WIDE = 0.05  # Under "smile", a quote whose spread is this wide in volatility has half the weight.
_FLOOR = 1e-11  # A time value below this share of the forward is rounding error.


@dataclasses.dataclass(frozen=True)
class Loss:
    """The arguments of `calibrate` that define its loss. `name` is its argument `loss`."""

    name: str = "price"
    weights: RealLike | str | None = None
    robust: bool = False
    previous: Any = None
    """The `Fit` or the model to stay near, or None."""
    pull: float | None = None

    def __post_init__(self) -> None:
        if self.name not in LOSSES:
            raise ValueError(f"loss is {self.name!r}: it must be one of {', '.join(map(repr, LOSSES))}.")
        if (self.previous is None) != (self.pull is None):
            raise ValueError("`previous` and `pull` go together: the fit to stay near, and how strongly.")
        if self.pull is not None:
            require(NONNEGATIVE, pull=as_real(self.pull, "pull"))

    @property
    def unit(self) -> str:
        """The unit of the errors before they are weighted: "price", "vol" or "relative"."""
        return {"spread": "price", "smile": "vol"}.get(self.name, self.name)

    def scales(self, problem: CalibrationProblem) -> Float[np.ndarray, " quotes"]:
        """Return the factor on each quote's error that makes the sum of squares a weighted mean."""
        table, count = problem.table, len(problem.table)
        weights = quote_weights(self.weights, table)
        if self.name == "smile":
            weights = weights / (1 + (_volatility_spreads(problem) / _WIDE) ** 2)
        scales = problem.weights * np.sqrt(weights / weights.sum())
        if self.name == "vol" and "implied_vol" not in table.columns and "normal_vol" not in table.columns:
            raise ValueError("A curve has no volatilities. Leave `loss` out.")
        if self.name != "spread":
            return scales
        spread = (table["ask"] - table["bid"]).to_numpy() if "bid" in table.columns else np.full(count, np.nan)
        if missing := int((~(spread > 0)).sum()):
            raise ValueError(
                f"loss='spread' needs an ask above the bid, and {missing} quotes have none. Use another loss."
            )
        return scales / spread

    def anchor(self, space: ParameterSpace) -> tuple[Vector, Vector]:
        """Return the point to pull toward, and the weight of each coordinate's distance from it."""
        if self.previous is None or self.pull is None:
            return space.start, np.zeros(len(space.start))
        model = getattr(self.previous, "model", self.previous)
        earlier = ParameterSpace(model, None, None) if isinstance(model, Model) else None
        if earlier is None or not set(space.names) <= set(earlier.known) or type(model) is not type(space.model):
            raise ValueError(
                f"previous must be a fit or a model of this kind, with the parameters {', '.join(space.names)}."
            )
        x = space.with_values(space.start, earlier.named_values())
        return x, np.sqrt(self.pull) / space.sizes(x)


def _volatility_spreads(problem: CalibrationProblem) -> Float[np.ndarray, " quotes"]:
    """Return each quote's bid-ask spread over its vega, or zero where it has no spread."""
    if "implied_vol" not in problem.table.columns:
        raise ValueError("loss='smile' is for option chains. Use 'price', or 'vol' for caps and swaptions.")
    spread = (problem.table["ask"] - problem.table["bid"]).to_numpy()
    least_vega = _FLOOR * problem.table["forward"].to_numpy()
    return np.where(spread > 0, spread, 0.0) / np.maximum(vegas(problem.table), least_vega)


def vegas(table: pl.DataFrame) -> Float[np.ndarray, " quotes"]:
    """Return Black's vega of each quote, from the columns forward, discount, strike, expiry and implied_vol."""
    forward, discount, strike, expiry, vol = (
        table.select("forward", "discount", "strike", "expiry", "implied_vol").to_numpy().T
    )
    deviation = np.maximum(vol * np.sqrt(expiry), 1e-10)
    d = np.log(forward / strike) / deviation + deviation / 2
    return discount * forward * np.sqrt(expiry / (2 * np.pi)) * np.exp(-(d**2) / 2)


def quote_weights(weights: RealLike | str | None, table: pl.DataFrame) -> Float[np.ndarray, " quotes"]:
    """Return the `weights` of `calibrate` as one checked number for each row of the table."""
    if isinstance(weights, str):
        if weights not in table.columns:
            raise ValueError(f"weights is {weights!r}, which is no column of the quotes: {', '.join(table.columns)}.")
        weights = table[weights]
    weights = np.ones(len(table)) if weights is None else np.asarray(as_real(weights, "weights"), dtype=float)
    require(NONNEGATIVE, weights=weights)
    if weights.shape != (len(table),) or not weights.any():
        raise ValueError(
            f"weights has shape {weights.shape}: it needs one for each of the {len(table)} quotes, not all zero."
        )
    return weights


def option_vols(prices: Float[Array, " quotes"], terms: dict[str, Array]) -> Float[Array, " quotes"]:
    """Return implied volatilities that stay finite even if a trial model's prices underflow or cross a bound.

    `terms` holds the forward, discount, strike, expiry and call of each quote.
    """
    forward, strike, discount = terms["forward"], terms["strike"], terms["discount"]
    above = strike >= forward
    time_value = prices / discount - jnp.where(terms["call"] != above, jnp.abs(forward - strike), 0.0)
    time_value = jnp.clip(time_value, _FLOOR * forward, 0.9999 * jnp.minimum(forward, strike))
    return implied_vol(time_value * discount, american=False, dividends=None, **terms | {"call": above})
