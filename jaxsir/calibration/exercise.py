"""Fit an American chain with premiums for early exercise that come from the fitted model itself.

The reader's premiums assume a constant volatility, and under a skew they are too large. So the fit is a fixed point:
take the premiums from the model, take the curves from the parity of what is left, and fit again.

The search always pays dividends as yields. What cash dividends add to a price is taken off the quotes with the premium,
so that at the fixed point the same model with the cash dividends reprices them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from jaxsir.calibration.result.fit import Fit
from jaxsir.contracts.stock import American
from jaxsir.market.chains.american.refinement import with_premiums
from jaxsir.market.chains.quotes import AmericanChain, Quotes, curves_of
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.methods.finite_difference.premiums import exercise_premiums
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.pricing.implied_vol import table_vols

FitTo: TypeAlias = Callable[[Quotes, Model | None], Fit]
"""A function that fits quotes, given a model that was fitted to nearly the same ones, or None."""
Draft: TypeAlias = Callable[[Quotes, Model | None], Model]
"""A function that takes the arguments of a `FitTo`, fits as quickly as it can, and returns only the model."""

_SAME_SPOT = 2e-4  # A larger relative gap shows that the file's spot was taken at another time than its quotes.
_ROUNDS = 3
_SMALL_PREMIUM = 0.1  # An expiry with all premiums below this share of the largest needs only the last round.
_STRIKES = 20  # Each expiry and type is priced at this many strikes, and interpolated between them.
_NOTE = (
    "The premiums for early exercise are those of the fitted model, in place of a constant volatility's. Discount "
    "factors and forwards that were not given come from the parity of the European equivalents that these leave."
)
_PAYS_A_YIELD = (
    "The fitted model pays the dividends as yields, which undervalues American calls. Pass --refine-exercise "
    "(refine_exercise=True) for a model that pays them in cash and reprices what was quoted."
)
_STALE_SPOT = (
    "The quotes imply a spot near {implied:.6g}, and the model has {given:.6g}. Its yields make up the gap, which "
    "distorts early exercise at short expiries. Read the chain with --spot {implied:.6g} (spot=) to avoid that."
)


def chain_fit(quotes: Quotes, start: Model, refine_exercise: bool | None, fit_to: FitTo, draft: Draft) -> Fit:
    """Return the fit to a chain, with the premiums from the model where `refine_exercise` or its default says so."""
    if refine_exercise not in (None, True, False):
        raise ValueError(f"refine_exercise is {refine_exercise!r}: it must be True, False or None.")
    if quotes._american is None or not (refine_exercise or refine_exercise is None):
        return fit_to(quotes, None)
    reason = FiniteDifference().unsupported_reason(start, American(strike=1.0, expiry=1.0))
    if refine_exercise and reason:
        raise ValueError(
            f"No grid prices American options under {start.label}: {reason}. "
            "Leave out refine_exercise (--refine-exercise), or choose a model with fewer factors."
        )
    # Only a request may give a model with cash dividends, which most methods refuse.
    pays_cash = quotes._american.cash_dividends is not None
    if refine_exercise or (Part.SURFACE in start.parts and not reason and not pays_cash):
        return _refined_fit(quotes, fit_to, draft)
    fit = fit_to(quotes, None)
    return _with_warning(fit, _PAYS_A_YIELD) if pays_cash and not reason else fit


def _refined_fit(quotes: Quotes, fit_to: FitTo, draft: Draft) -> Fit:
    """Return the fit at the fixed point, with `american_price` in its residuals."""
    implied_spot = _whole_chain(quotes).spot
    is_stale = abs(implied_spot / quotes.spot - 1) > _SAME_SPOT
    drafted = None
    for number in range(1, _ROUNDS + 1):
        model = drafted = draft(quotes, drafted)
        if is_stale:
            model = model.replace(spot=implied_spot, dividend=curves_of(_whole_chain(quotes).table, implied_spot)[1])
        least_share = _SMALL_PREMIUM if number < _ROUNDS else 0.0
        quotes = with_premiums(quotes, _revised_premiums(model, _whole_chain(quotes), least_share))
    fit = fit_to(quotes, drafted)

    model, table, chain = fit.model, fit.residuals, _whole_chain(quotes)
    premiums, cash_effects = _premiums_under(model, chain)
    premium, from_cash = chain.at(table, premiums), chain.at(table, cash_effects)
    if chain.cash_dividends is not None:
        model, table = model.replace(dividend=chain.cash_dividends), _under_cash_dividends(table, from_cash)
    exercised = pl.when("call").then(quotes.spot - pl.col("strike")).otherwise(pl.col("strike") - quotes.spot)
    held = pl.col("model_price") + premium
    is_american = chain.at(table, chain.table["american"])
    table = table.with_columns(american_price=pl.when(is_american).then(held.clip(exercised)).otherwise(held))
    fit = dataclasses.replace(fit, model=model, residuals=table, notes=(*fit.notes, _NOTE))
    return _with_warning(fit, _STALE_SPOT.format(implied=implied_spot, given=quotes.spot)) if is_stale else fit


def _with_warning(fit: Fit, warning: str) -> Fit:
    """Return the fit with one more warning."""
    return dataclasses.replace(fit, warnings=(*fit.warnings, warning))


def _whole_chain(quotes: Quotes) -> AmericanChain:
    """Return the whole American chain from which the quotes were selected."""
    assert quotes._american is not None
    return quotes._american


def _under_cash_dividends(residuals: pl.DataFrame, from_cash: pl.Series) -> pl.DataFrame:
    """Return the residuals with European prices under the cash dividends, in place of those under the yields."""
    table = residuals.with_columns(
        pl.col("price", "bid", "ask", "model_price") + from_cash, pl.col("early_exercise") - from_cash
    )
    prices = {"implied_vol": table["price"], "model_vol": table["model_price"]}
    return table.with_columns(**{name: table_vols(price.to_numpy(), table) for name, price in prices.items()})


def _revised_premiums(model: Any, chain: AmericanChain, least_share: float) -> Float[np.ndarray, " rows"]:
    """Return the model's premiums, but keep those of expiries where all are below `least_share` of the largest."""
    size = pl.col("early_exercise").fill_null(0.0).abs()
    is_revised = chain.table.select(size.max().over("expiry") >= least_share * size.max()).to_series()
    premiums = chain.table["early_exercise"].fill_null(0.0).to_numpy(writable=True)
    revised = chain._replace(table=chain.table.filter(is_revised))
    premiums[is_revised.to_numpy()] = _premiums_under(model, revised).sum(0)
    return premiums


def _premiums_under(model: EquityModel, chain: AmericanChain) -> Float[np.ndarray, "2 rows"]:
    """Return what early exercise adds to the model's European price of each row, and what any cash dividends add."""
    groups = chain.table.group_by("expiry", "call", maintain_order=True).agg("strike").rows()
    expiries, calls, listed = zip(*groups, strict=True)
    node_strikes = np.stack([_interpolation_strikes(np.array(strikes)) for strikes in listed])
    terms = np.array(expiries), np.array(calls), node_strikes
    premiums, under_yields = exercise_premiums(model, *terms)
    europeans = under_yields
    if chain.cash_dividends is not None:
        premiums, europeans = exercise_premiums(model.replace(dividend=chain.cash_dividends), *terms)
    additions = np.stack([premiums, europeans - under_yields], axis=-1)
    if not np.isfinite(additions).all():
        raise ValueError(
            f"The fitted {model.label} cannot price these American options. "
            "Pass refine_exercise=False (--no-refine-exercise) to fit their European equivalents."
        )
    expiry, call, strike, american = (chain.table[name].to_numpy() for name in ("expiry", "call", "strike", "american"))
    found = np.zeros((2, len(strike)))
    for t, is_call, nodes, values in zip(*terms, additions, strict=True):
        rows = (expiry == t) & (call == is_call)
        # Out of the money a premium falls off fast, and its cube root is far closer to a polynomial.
        found[:, rows] = PchipInterpolator(nodes, np.cbrt(values))(strike[rows]).T ** 3
    found[0] *= american
    return found


def _interpolation_strikes(strikes: Float[np.ndarray, " listed"]) -> Float[np.ndarray, " nodes"]:
    """Return increasing strikes that span the listed ones, and are denser where those are."""
    shares = np.linspace(0, 1, _STRIKES)
    even = np.linspace(strikes.min(), 1.000001 * strikes.max(), _STRIKES)
    return 0.75 * np.quantile(strikes, shares) + 0.25 * even
