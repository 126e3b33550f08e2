"""A fit to an American chain whose premiums for early exercise come from the fitted model itself.

The reader's premiums assume a constant volatility, and under a skew they are too large. So the fit is a fixed point:
take the premiums from the model, take the curves from the parity of what is left, and fit again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from scipy.interpolate import PchipInterpolator

from jaxsir.calibration.fit import Fit
from jaxsir.contracts.stock import American
from jaxsir.market.chains.american.refinement import with_premiums
from jaxsir.market.chains.quotes import AmericanChain, Quotes, curves_of
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.finite_difference.premiums import exercise_premiums
from jaxsir.models.base import Model

_ROUNDS = 3
_STRIKES = 20  # of each expiry and type. The premiums between them are interpolated
_NOTE = (
    "The premiums for early exercise are those of the fitted model, in place of a constant volatility's. Discount "
    "factors and forwards that were not given come from the parity of the European equivalents that these leave."
)


def why_not_refinable(model: Model) -> str | None:
    return FiniteDifference().unsupported_reason(model, American(strike=1.0, expiry=1.0))


def refined_fit(quotes: Quotes, fit_to: Callable[[Quotes, Fit | None, bool], Fit]) -> Fit:
    """Return the fit at the fixed point, with `american_price` in its residuals.

    Args:
        fit_to: fits some quotes, from any earlier fit. Its last argument says whether that fit is the final one.
    """
    fit = fit_to(quotes, None, False)
    for round_left in reversed(range(_ROUNDS)):
        quotes = with_premiums(quotes, _premiums_under(fit.model, quotes))
        fit = fit_to(quotes, fit, not round_left)
    chain, table = _whole(quotes), fit.residuals
    exercised = pl.when("call").then(chain.spot - pl.col("strike")).otherwise(pl.col("strike") - chain.spot)
    held = pl.col("model_price") + chain.at(table, _premiums_under(fit.model, quotes))
    is_american = chain.at(table, chain.table["american"])
    table = table.with_columns(american_price=pl.when(is_american).then(held.clip(exercised)).otherwise(held))
    return dataclasses.replace(fit, residuals=table, notes=(*fit.notes, _NOTE))


def _whole(quotes: Quotes) -> AmericanChain:
    assert quotes._american is not None
    return quotes._american


def _premiums_under(model: Any, quotes: Quotes) -> np.ndarray:
    """Return the model's premium for each row of the whole chain that the quotes were selected from."""
    whole, spot = _whole(quotes).table, _whole(quotes).spot
    if abs(spot / quotes.spot - 1) > 2e-4:  # the file's spot is of another moment than its quotes
        model = model.replace(spot=spot, dividend=curves_of(whole, spot)[1])
    groups = whole.filter("american").group_by("expiry", "call", maintain_order=True).agg("strike").rows()
    expiries, calls, listed = zip(*groups, strict=True)
    strikes = np.stack([_spread_over(np.array(each)) for each in listed])
    premiums = exercise_premiums(model, np.array(expiries), np.array(calls), strikes)
    if not np.isfinite(premiums).all():
        raise ValueError(
            f"The fitted {model.label} cannot price these American options. "
            "Pass refine_exercise=False (--no-refine-exercise) to fit their European equivalents."
        )
    expiry, call, strike, american = (whole[name].to_numpy() for name in ("expiry", "call", "strike", "american"))
    found = np.zeros(len(whole))
    for t, is_call, nodes, values in zip(expiries, calls, strikes, premiums, strict=True):
        rows = (expiry == t) & (call == is_call) & american
        # Out of the money a premium falls off fast, and its cube root is far closer to a polynomial.
        found[rows] = PchipInterpolator(nodes, np.cbrt(values))(strike[rows]) ** 3
    return found


def _spread_over(strikes: np.ndarray) -> np.ndarray:
    """Return rising strikes that span the listed ones, and are closer where those are."""
    shares = np.linspace(0, 1, _STRIKES)
    even = np.linspace(strikes.min(), 1.000001 * strikes.max(), _STRIKES)
    return 0.75 * np.quantile(strikes, shares) + 0.25 * even
