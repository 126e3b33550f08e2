"""What is to be fitted, whichever market it comes from."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float, PyTree

from jaxsir.calibration.starts.guesses import (
    declared_guesses,
    guess,
    guess_rates,
    market_summary,
    on_market,
    with_clock,
    with_correlation,
    with_steps,
)
from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.stock import European
from jaxsir.core.files import Source
from jaxsir.core.names import ALWAYS_SHIFTED, STEPPED
from jaxsir.market.chains.quotes import EMPTY_WARNING, Quotes
from jaxsir.market.rates.quotes import RateQuotes, read_rate_quotes
from jaxsir.market.rates.valuation import black_vols, contracts_of, normal_vols
from jaxsir.models.base import Model, RateModel
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.shifted import Shifted
from jaxsir.models.registry import is_equity_name, is_named
from jaxsir.pricing.implied_vol import table_vols


@dataclasses.dataclass(frozen=True)
class CalibrationProblem:
    """A starting model and the quotes to fit it to, in one form for chains, curves, caps and swaptions."""

    start: Model
    contracts: tuple[Contract, ...]
    table: pl.DataFrame
    """One row per contract, with at least a `price`."""
    times: Float[np.ndarray, " quotes"]
    """The expiry of each option on a stock, or the maturity of each contract on rates."""
    weights: Float[np.ndarray, " quotes"]
    """The factor on each price error, before the loss applies its own weights."""
    model_columns: Callable[[np.ndarray], dict[str, np.ndarray | pl.Series]]
    """The function that turns the model's prices into further columns of the residuals, such as `model_vol`."""
    record: dict[str, Any]
    """The source, date, dropped, notes and warnings of the quotes."""
    market: PyTree = None
    """What turns prices into volatilities: the terms of options on a stock, or the curve for those on rates."""
    guesses: dict[str, float] = dataclasses.field(default_factory=dict)
    """Values of some parameters, guessed from the quotes."""

    @property
    def prices(self) -> Float[np.ndarray, " quotes"]:
        """The market's price of each quote."""
        return self.table["price"].to_numpy()


def pose(
    model: Any,
    quotes: Quotes | RateQuotes | ZeroCurve | Source,
    anchor: bool,
    correlated: bool,
    rates: RateModel | None,
    clock: bool,
) -> CalibrationProblem:
    """Return the problem for these arguments of `calibrate`. Raise if the model does not suit the quotes."""
    if isinstance(quotes, Quotes):
        return _pose_chain(model, quotes, anchor, correlated, rates, clock)
    if isinstance(model, EquityModel) or (isinstance(model, str) and is_equity_name(model)):
        raise TypeError(f"quotes is of type {type(quotes).__name__}: an equity model needs the result of read_quotes.")
    if not isinstance(model, RateModel | str):
        raise TypeError(f"model is of type {type(model).__name__}: pass a model, or a model's name.")
    if correlated or clock or rates is not None:
        raise ValueError("`correlated`, `clock` and `rates` are for equity models. Leave them out to fit a rate model.")
    if isinstance(quotes, ZeroCurve):
        return _pose_curve(model, quotes)
    if isinstance(quotes, str | os.PathLike) or hasattr(quotes, "columns"):
        quotes = read_rate_quotes(quotes, curve=model.curve if isinstance(model, Shifted) else None)
    if not isinstance(quotes, RateQuotes):
        raise TypeError(f"quotes is of type {type(quotes).__name__}: pass a ZeroCurve, or cap or swaption quotes.")
    return _pose_rate_options(model, quotes, anchor)


def problem_of_fit(model: Any, residuals: pl.DataFrame, curve: Any) -> CalibrationProblem:
    """Return the problem that a fit solved, from its table of residuals and with its model as the start.

    Args:
        curve: the curve of quotes on caps and swaptions, or None for the model's own.
    """
    if isinstance(model, EquityModel):
        return _chain_problem(model, residuals, {}, {})
    if "zero_rate" in residuals.columns:
        return _curve_problem(model, residuals, {})
    own_curve = model.curve if isinstance(model, Shifted) else model
    return _rate_problem(model, residuals, own_curve if curve is None else curve, {})


def _record(quotes: Quotes | RateQuotes) -> dict[str, Any]:
    """Return the facts about the quotes that a `Fit` keeps, by the names of its fields."""
    return {name: getattr(quotes, name) for name in ("source", "date", "dropped", "notes", "warnings")}


def _pose_chain(
    model: Model, quotes: Quotes, anchor: bool, correlated: bool, rates: RateModel | None, clock: bool
) -> CalibrationProblem:
    """Return the problem for an option chain, with a starting model on the chain's spot and dividends."""
    if not isinstance(model, EquityModel | str):
        raise TypeError(
            f"model is of type {type(model).__name__}: an option chain needs an equity model or a model's name. "
            "To fit a rate model to the chain's curve, pass quotes.curve."
        )
    if isinstance(model, str):
        start = guess(model, quotes, rates)
    else:
        start = model if rates is None else model.replace(rates=rates)
    if any(EMPTY_WARNING in text for text in quotes.warnings):
        raise ValueError(
            f"Most options in {quotes.source} have neither a bid nor an ask, so a fit to the rest would mean nothing. "
            "Download it again during trading hours, or save the rest with `jaxsir quotes --out` to fit them anyway."
        )
    start = with_clock(start, quotes) if clock else start
    start = on_market(with_correlation(start) if correlated else start, quotes, anchor)
    record = _record(quotes) | {"underlying": quotes.underlying}
    guessed = dict(declared_guesses(start, market_summary(quotes)))
    return _chain_problem(start, quotes.table, record, guessed)


def _chain_problem(
    start: Model, table: pl.DataFrame, record: dict[str, Any], guessed: dict[str, float]
) -> CalibrationProblem:
    """Return the problem for European options with the columns forward, discount, strike, expiry, call and price."""
    terms = {name: table[name].to_numpy() for name in ("forward", "discount", "strike", "expiry", "call")}

    def columns(prices: np.ndarray) -> dict[str, np.ndarray | pl.Series]:
        return {"model_vol": table_vols(prices, terms)}

    options = European(strike=terms["strike"], expiry=terms["expiry"], call=terms["call"])
    return CalibrationProblem(
        start, (options,), table, terms["expiry"], np.ones(len(table)), columns, record, terms, guessed
    )


def _pose_curve(model: RateModel | str, curve: ZeroCurve) -> CalibrationProblem:
    """Return the problem of fitting an unshifted rate model to the nodes of a curve that lie after today."""
    start = guess_rates(model, curve) if isinstance(model, str) else model
    if isinstance(start, Shifted) or (isinstance(model, str) and is_named(model, *ALWAYS_SHIFTED)):
        raise ValueError(
            "A shifted model reprices its curve exactly, so there is nothing to fit. Use an unshifted one."
        )
    if curve.shape or not (curve.times > 0).any():
        raise ValueError("The curve must be a single one, with a node after today.")
    times, rates = (np.asarray(x, dtype=float)[np.asarray(curve.times) > 0] for x in (curve.times, curve.rates))
    table = pl.DataFrame({"maturity": times, "zero_rate": rates, "price": np.exp(-rates * times)})
    record: dict[str, Any] = {"source": "a curve", "date": None, "dropped": {}, "notes": (), "warnings": ()}
    return _curve_problem(start, table, record)


def _curve_problem(start: Model, table: pl.DataFrame, record: dict[str, Any]) -> CalibrationProblem:
    """Return the problem for zero bonds with the columns maturity, zero_rate and price. Its errors are yields."""
    times, rates = table["maturity"].to_numpy(), table["zero_rate"].to_numpy()
    weights = np.exp(rates * times) / times  # These turn price errors into yield errors.
    bonds = (ZeroBond(maturity=times),)
    return CalibrationProblem(
        start, bonds, table, times, weights, lambda prices: {"model_zero_rate": -np.log(prices) / times}, record
    )


def _pose_rate_options(model: RateModel | str, quotes: RateQuotes, anchor: bool) -> CalibrationProblem:
    """Return the problem for caps and swaptions. If anchored, the starting model is shifted to their curve."""
    start = guess_rates(model, quotes.curve) if isinstance(model, str) else model
    start = with_steps(start, quotes) if isinstance(model, str) and is_named(model, STEPPED) else start
    start = Shifted(rates=start.dynamics, curve=quotes.curve) if anchor else start
    return _rate_problem(start, quotes.table, quotes.curve, _record(quotes))


def _rate_problem(start: Model, table: pl.DataFrame, curve: RateModel, record: dict[str, Any]) -> CalibrationProblem:
    """Return the problem for a table of `RateQuotes`, whose volatilities are quoted against `curve`."""

    def columns(prices: np.ndarray) -> dict[str, np.ndarray | pl.Series]:
        converters = {"model_black_vol": black_vols, "model_normal_vol": normal_vols}
        return {name: convert(prices, curve, table) for name, convert in converters.items()}

    times = table["maturity"].to_numpy()
    return CalibrationProblem(start, contracts_of(table), table, times, np.ones(len(table)), columns, record, curve)
