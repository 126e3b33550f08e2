"""The method `Analytic` prices by closed forms."""

from collections.abc import Callable
from typing import ClassVar

from jax import Array

from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import BondForward, BondForwardOption, BondFutures, BondFuturesOption, BondOption
from jaxsir.contracts.rates import Cap, Floor, Swaption
from jaxsir.contracts.stock import Barrier
from jaxsir.methods import barriers, bond_options, rate_options
from jaxsir.methods.base import Claims, Estimate, VanillaMethod, exact
from jaxsir.methods.black import black
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel


def _no_requirement(model: Model) -> str | None:
    """Return None, since the formula holds under every rate model."""
    return None


def _needs_forward_distribution(model: Model) -> str | None:
    """Return why the model is unsupported if its rate is random and has no formula for a later start, or else None."""
    rates = model.short_rate.dynamics
    return None if rates.has_forward_distribution or not rates.is_random else "it needs Gaussian or CIR rates"


def _needs_gaussian_rates(model: Model) -> str | None:
    """Return why the model is unsupported unless its rate is Gaussian or deterministic, and then None."""
    return "it needs Gaussian rates" if bond_options.gaussian_form(model) is None else None


def _needs_affine_rates(model: Model) -> str | None:
    """Return why the model is unsupported unless its rate is CIR, Gaussian or deterministic, and then None."""
    known = model.short_rate.dynamics.square_root is not None or _needs_gaussian_rates(model) is None
    return None if known else "it needs Gaussian or CIR rates"


# Each contract that is no plain exchange of two claims has two functions here. The first returns why a model is
# unsupported, or None. The second returns the price, from a supported model and the contract.
_FORMULAS: dict[type, tuple[Callable[..., str | None], Callable[..., Array]]] = {
    Barrier: (barriers.unsupported_reason, barriers.barrier_option),
    BondForward: (_no_requirement, bond_options.forward_price),
    BondFutures: (_needs_forward_distribution, bond_options.futures_price),
    BondOption: (_needs_affine_rates, bond_options.spot_option),
    BondForwardOption: (_needs_gaussian_rates, bond_options.forward_option),
    BondFuturesOption: (_needs_gaussian_rates, bond_options.futures_option),
    Cap: (_needs_affine_rates, rate_options.cap_or_floor),
    Floor: (_needs_affine_rates, rate_options.cap_or_floor),
    Swaption: (_needs_affine_rates, rate_options.swaption),
}


class Analytic(VanillaMethod):
    """Closed forms, exact to rounding. `estimate` reports an error of zero.

    It prices zero-coupon bonds, and options under `BlackScholes` with deterministic or Gaussian rates,
    correlated or not. The stock is then lognormal under the forward measure, so Black's formula holds with

        w = sigma^2 T + 2 sigma Cov(I, W) + Var I,      I the integral of the short rate

    (Merton, 1973). Such a model has no smile: its implied volatility is sqrt(w/T) at every strike.

    It also prices the contracts on bonds and rates under Gaussian rates, and under CIR rates all but the options on
    forwards and futures. Either may be `Shifted`. It prices a `Barrier` where volatility, rate and dividend yield are
    constants.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0), js.Analytic()):.4f}")
        10.4506
    """

    represents: ClassVar = frozenset({Part.CLOCK})
    remedy: ClassVar[str] = "Check the inputs for extreme values. For a swaption under such a G2, use MonteCarlo."

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        if type(contract) in _FORMULAS:
            unsupported_reason, _ = _FORMULAS[type(contract)]
            return unsupported_reason(model)
        return super().unsupported_contract(model, contract)

    def _value(self, model: Model, contract: Contract, check: bool) -> Estimate:
        if type(contract) in _FORMULAS:
            _, formula = _FORMULAS[type(contract)]
            return exact(formula(model, contract))
        return super()._value(model, contract, check)

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        return None if model.is_lognormal else "the stock is not lognormal, so there is no closed form"

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        return exact(black(claims.asset, claims.strike, claims.cumulant(model).spread(), claims.call))
