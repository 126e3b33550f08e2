"""Starting points guessed from a market, and models tied to a chain's spot and curves."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.core.checks import as_real
from jaxsir.core.fields import FieldDeclaration, declaration
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.rates.quotes import RateQuotes
from jaxsir.market.rates.terms import IS_SWAPTION
from jaxsir.models.base import RateModel
from jaxsir.models.component import Component
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.clock import Clock
from jaxsir.models.market_summary import MarketSummary
from jaxsir.models.rates.flat import FlatRate
from jaxsir.models.rates.shifted import Shifted
from jaxsir.models.registry import ModelClasses, parse_name, parse_rate_name
from jaxsir.models.steps import Steps
from jaxsir.pricing.curves import zero_rate

_START_MEAN_REVERSION = 0.03  # This is a usual value in the swaption market.


def market_summary(quotes: Quotes) -> MarketSummary:
    """Return the chain's zero rates, at-the-money variances and sign of skew, from which starts are guessed."""
    table = quotes.table.with_columns(k=(pl.col("strike") / pl.col("forward")).log())
    central = table.sort(pl.col("k").abs()).unique("expiry", keep="first").sort("expiry")
    variances = np.clip(central["implied_vol"].to_numpy() ** 2, 1e-3, 4.0)
    zero = (-central["discount"].log() / central["expiry"]).to_numpy()
    skew = table.select(pl.cov("k", "implied_vol")).item() or 0.0
    return MarketSummary(
        short_rate=float(np.median(zero[:3])),
        long_rate=float(zero[-1]),
        short_variance=float(variances[0]),
        long_variance=float(variances[-1]),
        typical_variance=float(np.median(variances)),
        rising_skew=skew > 0,
    )


def _declared_guess(declared: FieldDeclaration, market: MarketSummary) -> Any:
    """Return the guess that a field declares for this market: a number, a mapping for a part, or None."""
    return declared.guess(market) if callable(declared.guess) else declared.guess


def _guessed_part(recipe: ModelClasses, market: MarketSummary, given: Mapping[str, object]) -> Any:
    """Return a model or a part of one with the `given` fields, and a guess or the default for each of the others."""
    kind, values = recipe.kind, dict(given)
    for field in (field for field in dataclasses.fields(kind) if field.name not in given):
        declared = declaration(field)
        guess = _declared_guess(declared, market)
        if field.name in recipe.parts:
            values[field.name] = _guessed_part(recipe.parts[field.name], market, guess or {})
        elif guess is not None and not declared.is_part and (not declared.node_axes or kind.has_many_nodes):
            values[field.name] = guess
        elif field.default is not dataclasses.MISSING:
            continue
        elif field.name == getattr(kind, "short_rate_field", None):
            values[field.name] = market.short_rate
        elif declared.bounds and not declared.node_axes:
            values[field.name] = _guess_within(*declared.bounds)
        else:
            raise ValueError(
                f"There is no guess for {kind.__name__}.{field.name}. Pass a {kind.__name__}(...) to start from in "
                "place of its name, or give the field a default."
            )
    return kind(**values)


def _guess_within(low: float, high: float) -> float:
    """Return zero if it lies between the bounds, and otherwise the geometric middle of their top two decades.

    If the far bound is infinite, the guess is twice the near one, and at least 0.1 in size.
    """
    if low < 0 < high:
        return 0.0
    near, far = sorted([abs(low), abs(high)])
    middle = np.sqrt(max(near, far / 100) * far) if np.isfinite(far) else max(2 * near, 0.1)
    return float(middle if high > 0 else -middle)


def guess_rates(name: str, curve: RateModel) -> RateModel:
    """Return a rate model of that name whose rates are near those of `curve`."""
    short, long = np.asarray(zero_rate(curve, np.array([0.25, 10.0]))).tolist()
    return _guessed_part(parse_rate_name(name), MarketSummary(short, long), {})


def guess(name: str, quotes: Quotes, given: RateModel | None = None) -> EquityModel:
    """Return a model of that name with about the chain's volatility, term structure and skew, and any `given` rates."""
    equity, named = parse_name(name)
    market = market_summary(quotes)
    if given is not None and named is not None and type(given.dynamics) is not named.kind:
        raise ValueError(
            f"The model is {name}, but the given rates are {given.label}. Name it just {name.partition('+')[0]}."
        )
    rates = _guessed_part(named or ModelClasses(FlatRate, {}), market, {}) if given is None else given
    return _guessed_part(equity, market, {"spot": quotes.spot, "rates": rates})


def declared_guesses(
    node: Component, market: MarketSummary, prefix: str = "", given: Any = None
) -> Iterator[tuple[str, float]]:
    """Yield the dotted name and the guess of each field of the stock that has one.

    `given` holds the guesses that the enclosing part declares for these fields, which take precedence.
    """
    for name, value in node.items():
        guess = (given or {}).get(name, _declared_guess(node.declared(name), market))
        if node.declared(name).is_part:
            yield from declared_guesses(value, market, f"{prefix}{name}.", guess)
        elif guess is not None:
            yield prefix + name, guess


def with_clock(model: EquityModel, quotes: Quotes) -> EquityModel:
    """Return the model with a clock that has one speed for each expiry. Any clock that it has gives the speeds."""
    if "clock" not in model.__dataclass_fields__ or not model.declared("clock").is_part:
        raise ValueError(f"{type(model).__name__} has no clock to fit. Leave `clock` out.")
    times = np.unique(quotes.table["expiry"].to_numpy())
    elapsed = np.asarray(model.equity_dynamics.business_time(as_real(times, "times")), dtype=float)
    speeds = np.diff(elapsed, prepend=0.0) / np.diff(times, prepend=0.0)
    return model.replace(clock=Clock(times=times, speeds=speeds))


def with_steps(model: RateModel, quotes: RateQuotes) -> RateModel:
    """Return the model with a slow mean reversion, and a piecewise constant eta with one value for each expiry.

    The expiry of a cap is the last fixing among the caps of its maturity.
    """
    fixing = (pl.col("maturity") - pl.col("period")).max().over(IS_SWAPTION, "maturity")
    times = quotes.table.select(pl.when(IS_SWAPTION).then("start").otherwise(fixing).round(9)).to_numpy()
    times = np.unique(times[times > 0])
    if not len(times):
        raise ValueError("No quote expires after today, so there is no volatility to fit. Use other quotes.")
    typical_vol = np.median(quotes.table["normal_vol"].to_numpy())
    return model.replace(
        kappa=_START_MEAN_REVERSION, eta=Steps(times=times, values=np.full(len(times), 1.2 * typical_vol))
    )


def on_market(model: EquityModel, quotes: Quotes, anchor: bool) -> EquityModel:
    """Return the model with the chain's spot and dividends and, if anchored, shifted to the chain's curve."""
    rates = model.rates
    if anchor:
        rates = Shifted(rates=rates.dynamics, curve=quotes.curve) if rates.dynamics.is_random else quotes.curve
    return model.replace(spot=quotes.spot, dividend=quotes.dividend, rates=rates)


def with_correlation(model: EquityModel) -> EquityModel:
    """Return the model with a rho_sr, which is zero unless it has one. Raise if it cannot be correlated."""
    rates = model.rates.dynamics
    if not model.can_correlate():
        raise ValueError(
            f"{type(model).__name__} is independent of its rate: it has no rho_sr. Leave `correlated` out."
        )
    if not rates.is_random or rates.follows_variance:
        raise ValueError(f"{model.label} has no random rate to correlate with. Use a rate model such as +vasicek.")
    return model if model.rho_sr is not None else model.replace(rho_sr=0.0)
