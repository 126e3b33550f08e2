"""Model names, starting points guessed from a chain, and models tied to a chain's spot and curves."""

from collections.abc import Callable

import numpy as np
import polars as pl

from jaxsir.market.quotes import Quotes
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.equity.heston import Heston
from jaxsir.models.rates.base import RateModel
from jaxsir.models.rates.cir import CIR
from jaxsir.models.rates.drifting_mean import DriftingMean
from jaxsir.models.rates.flat import FlatRate
from jaxsir.models.rates.shifted import Shifted
from jaxsir.models.rates.stochastic_mean import StochasticMean
from jaxsir.models.rates.variance_linked import VarianceLinked
from jaxsir.models.rates.vasicek import Vasicek
from jaxsir.pricing.curves import zero_rate

DEFAULT_MODEL = "heston+vasicek"

# Each takes the market's short and long zero rate.
RATE_GUESSES: dict[str, Callable[[float, float], RateModel]] = {
    "vasicek": lambda short, long: Vasicek(r0=short, kappa=0.3, theta=long, eta=0.02),
    "stochastic-mean": lambda short, long: StochasticMean(
        r0=short, kappa=0.3, eta=0.02, mean0=long, mean_kappa=0.1, mean_theta=long, mean_eta=0.02
    ),
    "drifting-mean": lambda short, long: DriftingMean(
        r0=short, kappa=0.3, eta=0.02, mean0=long, mean_drift=0.0, mean_eta=0.02
    ),
    "cir": lambda short, long: CIR(r0=max(short, 0.005), kappa=0.3, theta=max(long, 0.005), eta=0.1),
    "variance-linked": lambda short, long: VarianceLinked(mu=short, beta=0.1),
}


def parse_name(name: str) -> tuple[str, str]:
    """The equity part and the rate part, which is empty for deterministic rates."""
    equity, plus, rates = (part.strip() for part in name.lower().replace("_", "-").partition("+"))
    if equity not in ("bs", "heston") or (plus and rates not in RATE_GUESSES):
        raise ValueError(
            f"There is no model {name!r}. Use bs or heston, alone or with one of "
            f"{', '.join('+' + key for key in RATE_GUESSES)}."
        )
    if (equity, rates) == ("bs", "variance-linked"):
        raise ValueError("Variance-linked rates need a stochastic variance. Use heston+variance-linked.")
    return equity, rates


def guess_rates(name: str, curve: RateModel) -> RateModel:
    """A rate model of that name near the level of `curve`. "hull-white" is Vasicek, which a fit then shifts."""
    key = name.lower().replace("_", "-").replace("hull-white", "vasicek")
    if key not in RATE_GUESSES or key == "variance-linked":
        raise ValueError(
            f"There is no rate model {name!r}. Use vasicek, hull-white, stochastic-mean, drifting-mean or cir."
        )
    return RATE_GUESSES[key](*np.asarray(zero_rate(curve, np.array([0.25, 10.0]))).tolist())


def guess(name: str, quotes: Quotes, given: RateModel | None = None) -> EquityModel:
    """A model of that name with roughly the chain's level, term structure and skew, and the `given` rates."""
    equity, rate_name = parse_name(name)
    table = quotes.table.with_columns(k=(pl.col("strike") / pl.col("forward")).log())
    central = table.sort(pl.col("k").abs()).unique("expiry", keep="first").sort("expiry")
    variances = np.clip(central["implied_vol"].to_numpy() ** 2, 1e-3, 4.0)
    zero = (-central["discount"].log() / central["expiry"]).to_numpy()
    short, long = float(np.median(zero[:3])), float(zero[-1])
    rates = RATE_GUESSES[rate_name](short, long) if rate_name else FlatRate(rate=short)
    if given is not None:
        if rate_name and type(given.dynamics) is not type(rates):
            raise ValueError(f"The model is {name}, but the given rates are {given.label}. Name it just {equity}.")
        rates = given
    if equity == "bs":
        return BlackScholes(spot=quotes.spot, sigma=np.sqrt(np.median(variances)), rates=rates)
    skew = table.select(pl.cov("k", "implied_vol")).item() or 0.0
    v0, theta = variances[0], variances[-1]
    rho = 0.3 if skew > 0 else -0.6
    return Heston(spot=quotes.spot, v0=v0, kappa=2.0, theta=theta, xi=4 * np.sqrt(theta), rho=rho, rates=rates)


def on_market(model: EquityModel, quotes: Quotes, anchor: bool) -> EquityModel:
    """`model` with the chain's spot and dividends and, if anchored, shifted to the chain's curve."""
    rates = model.rates
    if anchor:
        rates = Shifted(rates=rates.dynamics, curve=quotes.curve) if rates.dynamics.is_random else quotes.curve
    return model.replace(spot=quotes.spot, dividend=quotes.dividend, rates=rates)


def with_correlation(model: EquityModel) -> EquityModel:
    rates = model.rates.dynamics
    if not rates.is_random or rates.follows_variance:
        raise ValueError(
            f"{model.label} has no noise in its rate to correlate with. Use a rate model such as +vasicek."
        )
    return model if model.rho_sr is not None else model.replace(rho_sr=0.0)
